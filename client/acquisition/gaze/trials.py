"""Whether the gaze stayed on the target, and the heat map of Toa, Sim and Tan (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from client.acquisition.gaze.samples import Gaze

SIGMA = 0.03  # of the screen's height, which is about 1° at a desk
_LONGEST_HOLD = 0.25  # seconds that one sample can speak for
_LEAST_COVERED = 0.5
_ROWS = 180


@dataclass(frozen=True, kw_only=True)
class Looks:
    """One trial's gaze."""

    offsets: np.ndarray  # (n, 2) from the centre, in screen heights; NaN where the eyes were lost
    seconds: np.ndarray  # (n,) that each lasted
    duration: float

    def on_target(self, radius: float) -> float | None:
        """The share of the tracked time. None if the tracker ran for too little of the trial."""
        if not self.seconds.sum() > _LEAST_COVERED * self.duration:
            return None
        return float(self.seconds[np.hypot(*self.offsets.T) <= radius].sum() / self.seconds.sum())


def looks(gaze: Gaze, start: float, duration: float, aspect: float) -> Looks:
    """Weighted by time, because webcam trackers sample unevenly."""
    ends = np.minimum(np.r_[gaze.times[1:], gaze.times[-1]], gaze.times + _LONGEST_HOLD)
    seconds = np.minimum(ends, start + duration) - np.maximum(gaze.times, start)
    inside = seconds > 0
    offsets = (gaze.points[inside] - 0.5) * [aspect, 1]
    return Looks(offsets=offsets, seconds=seconds[inside], duration=duration)


def heat_map(trial: Looks, aspect: float) -> np.ndarray:
    """A round Gaussian about each point, summed: seconds in each cell of the screen, by rows."""
    known = np.isfinite(trial.offsets).all(axis=1)
    x, y = trial.offsets[known].T
    dwell = np.histogram2d(
        y,
        x,
        bins=(_ROWS, max(round(_ROWS * aspect), 1)),
        range=((-0.5, 0.5), (-aspect / 2, aspect / 2)),
        weights=trial.seconds[known],
    )[0]
    return gaussian_filter(dwell, SIGMA * _ROWS, mode="constant")
