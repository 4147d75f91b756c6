"""Whether the gaze stayed on the target, and the heat map of Toa, Sim and Tan (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from client.acquisition.gaze.samples import Gaze

RADIUS, SHARE = 0.15, 0.8  # of the target in screen heights, and of a trial that must be on it
SIGMA = 0.03  # of the screen's height, which is about 1° at a desk
_LONGEST_HOLD = 0.25  # seconds that one sample can speak for
WEBCAM_HOLD = 1.0  # the same for a webcam, of which a slow computer measures few pictures
_LEAST_COVERED = 0.5
_ROWS = 180


@dataclass(frozen=True, kw_only=True)
class Looks:
    """One trial's gaze."""

    offsets: np.ndarray  # (n, 2) from the centre, in screen heights; NaN where the eyes were lost
    seconds: np.ndarray  # (n,) that each lasted
    errors: np.ndarray  # (n,) of the offsets; NaN where a webcam could not tell
    duration: float

    def on_target(self, radius: float) -> float | None:
        """The share of the tracked time. None if the tracker ran for too little of the trial.

        The target grows by the tracker's error. An error beyond its radius tells nothing.
        """
        if not self.seconds.sum() > _LEAST_COVERED * self.duration:
            return None
        is_near = np.hypot(*self.offsets.T) <= radius + self.errors
        return self.share(is_near & (self.errors <= radius))

    def share(self, chosen: np.ndarray) -> float:
        return float(self.seconds[chosen].sum() / self.seconds.sum())

    @property
    def error(self) -> float:
        return float(np.nanmax(self.errors, initial=0))


def looks(gaze: Gaze, start: float, duration: float, aspect: float) -> Looks:
    """Weighted by time, because webcam trackers sample unevenly."""
    hold = _LONGEST_HOLD if gaze.errors is None else WEBCAM_HOLD
    ends = np.minimum(np.r_[gaze.times[1:], gaze.times[-1]], gaze.times + hold)
    seconds = np.minimum(ends, start + duration) - np.maximum(gaze.times, start)
    inside = seconds > 0
    offsets = (gaze.points[inside] - 0.5) * [aspect, 1]
    errors = np.zeros(len(offsets)) if gaze.errors is None else gaze.errors[inside]
    return Looks(offsets=offsets, seconds=seconds[inside], errors=errors, duration=duration)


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
