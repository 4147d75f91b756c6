"""Table 4: each network's size and speed, at the shape of the paper's data."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from client.learning.device import choose_device, reproducible
from client.learning.examples import Examples
from client.learning.training import make_optimizer, predict, train_round
from models.registry import build_model
from models.spec import ModelSpec
from sim.datasets.shin import CHANNELS
from study.schema import Training

# By the paper's count, a subject has nine blocks with 19 windows of each class.
SUBJECT_WINDOWS = 9 * 2 * 19
_FOLD_WINDOWS = 25 * SUBJECT_WINDOWS * 30  # through one inter-subject training
_REPEATS = 3


@dataclass(frozen=True)
class Cost:
    parameters: int
    training_minutes: float  # for one fold
    test_milliseconds: float  # for one subject


def measure(name: str, device: str) -> Cost:
    """Scaled up from the quickest of a few batches of noise."""
    shape = {"channels": tuple(CHANNELS), "classes": ("rest", "task")}
    spec = ModelSpec(name=name, preset="paper", sfreq=200, n_times=400, **shape)  # type: ignore[arg-type]
    device, training = choose_device(device), Training()
    model, size = build_model(spec).to(device), training.batch_size
    noise = np.random.default_rng(0).standard_normal((size, spec.n_chans, spec.n_times), np.float32)
    examples, optimizer = Examples(noise, np.arange(size) % 2), make_optimizer(model, training)
    # Processor time is the same on a busy machine, but leaves out a GPU's.
    clock = time.process_time if device == "cpu" else time.perf_counter

    def per_window(work: Callable[[], object]) -> float:
        seconds = []
        for _ in range(_REPEATS):
            start = clock()
            work()
            seconds.append(clock() - start)
        return min(seconds) / size

    with reproducible():
        step = per_window(
            lambda: train_round(model, optimizer, examples, training, round=1, seed=0)
        )
        test = per_window(lambda: predict(model, noise))
    parameters = sum(parameter.numel() for parameter in model.parameters())
    return Cost(parameters, step * _FOLD_WINDOWS / 60, test * SUBJECT_WINDOWS * 1000)
