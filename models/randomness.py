"""Every generator that a network may draw from without being given one."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch, NumPy and Python, and give the caller's random state back afterwards."""
    in_use = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    numpys, pythons = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices=in_use):
            torch.default_generator.manual_seed(seed)  # torch.manual_seed takes a millisecond
            if in_use:
                torch.cuda.manual_seed(seed)
            np.random.seed(seed % 2**32)
            random.seed(seed)
            yield
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)
