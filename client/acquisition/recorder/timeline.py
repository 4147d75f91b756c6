"""From a time on the stream's clock to a sample of the recording."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import minimum_filter1d

_REACH = 1.0  # seconds within which a late burst has caught up
_GAP = 0.1  # seconds; a smaller jump may be the sender's own unevenness
_DRIFT = 0.05  # Emotiv's clocks run up to a few percent off


def _period(stamps: np.ndarray, sfreq: float, reach: int) -> float:
    """The device's true one, from the most punctual sample of each stretch.

    `stamps` (n_times,) and the period are in seconds. A stretch has `reach` samples.
    """
    lags = stamps - np.arange(len(stamps)) / sfreq
    stretches = lags[: len(lags) // reach * reach].reshape(-1, reach)
    best = stretches.argmin(axis=1) + reach * np.arange(len(stretches))
    period = float(np.median(np.diff(stamps[best]) / np.diff(best)))
    return period if abs(period * sfreq - 1) < _DRIFT else 1 / sfreq


def _steadied(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """Many programs stamp a sample when it arrives, which is late and never early.

    So a sample was taken no later than any of the next ones implies.

    `stamps` and the result are (n_times,), in seconds.
    """
    reach = min(round(_REACH * sfreq), len(stamps) // 2)
    if reach < 2:
        return stamps
    even = np.arange(len(stamps)) * _period(stamps, sfreq, reach)
    return even + minimum_filter1d(stamps - even, reach, origin=-(reach // 2), mode="nearest")


class Timeline:
    def __init__(self, stamps: np.ndarray, sfreq: float, connections: Sequence[int]) -> None:
        """`stamps` is (n_times,) in seconds. `connections` lists the first sample of each."""
        parts = itertools.pairwise([*connections, len(stamps)])
        times = np.concatenate([_steadied(stamps[a:b], sfreq) for a, b in parts])
        self.times, self._period = np.maximum.accumulate(times), 1 / sfreq
        jumps = np.flatnonzero(np.diff(self.times) > self._period + _GAP) + 1
        self.gaps = sorted({*jumps.tolist(), *connections[1:]})  # the samples that follow one

    def next_sample(self, time: float) -> int:
        """The nearest, or the first after a gap, or one past the last."""
        return int(np.searchsorted(self.times, time - self._period / 2))

    def sample(self, time: float) -> int | None:
        """None if no sample was being recorded then."""
        index = self.next_sample(time)
        is_near = index < len(self.times) and self.times[index] - time < self._period + 0.01
        return index if is_near else None
