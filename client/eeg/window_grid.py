"""Where windows lie in a signal, for training, prediction, live use and analyses alike."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from study.schema import Signal


@dataclass(frozen=True)
class WindowGrid:
    """Both are in the signal's own samples. They need not be whole, so a long row never drifts."""

    length: float
    step: float

    @classmethod
    def of(cls, signal: Signal, sfreq: float) -> Self:
        """The study's windows, in a recording or stream at `sfreq` Hz."""
        return cls(signal.n_times * sfreq / signal.sfreq, signal.n_step * sfreq / signal.sfreq)

    def start(self, number: int) -> int:
        return round(number * self.step)

    def count(self, n_samples: float, *, slack: float = 0.499) -> int:
        """How many fit. The last may pass the end by `slack`, which rounding takes back."""
        return max(int((n_samples - self.length + slack) // self.step) + 1, 0)

    def bounds(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each window that fits between two samples starts and stops, both (n_windows,)."""
        exact = first + self.step * np.arange(self.count(last - first))
        return exact.round().astype(np.int64), (exact + self.length).round().astype(np.int64)
