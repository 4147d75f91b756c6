"""Randomness that depends on what is being done, never on what ran before."""

import hashlib
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(*parts: int | str) -> int:
    """For training, the parts are the study's seed, the fold, the site's name and the round."""
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:7])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch, and give the caller's random state back afterwards."""
    in_use = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=in_use):
        torch.manual_seed(seed)
        yield


@contextmanager
def seeded_everywhere(seed: int) -> Iterator[None]:
    """For other people's code, which may also draw from Python's and NumPy's global generators."""
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        with seeded(seed):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
