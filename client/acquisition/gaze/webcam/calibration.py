"""From the landmarks of the eyes to a point of the screen, and how far off that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Face Mesh's numbers. For each eye, from the picture's left: two corners, two lids and the iris.
# Then the tip of the nose.
LANDMARKS = (33, 133, 159, 145, 468, 362, 263, 386, 374, 473, 1)
# As fractions of the screen. Neighbours follow each other, so that the eyes arrive soon.
FIT_POINTS = (
    *((0.5, 0.5), (0.1, 0.5), (0.1, 0.1), (0.5, 0.1), (0.9, 0.1)),
    *((0.9, 0.5), (0.9, 0.9), (0.5, 0.9), (0.1, 0.9)),
)
CHECK_POINTS = ((0.3, 0.7), (0.3, 0.3), (0.7, 0.3), (0.7, 0.7))
POINTS = (*FIT_POINTS, *CHECK_POINTS)

_SHUT = 0.6  # of the lids' usual distance
_TURN = 0.06  # of the distance between the eyes; the nose moves so far in a turn of about 7°
_NEARER = 0.15  # of the face's size in the picture
_BEYOND = 0.5  # of the screen; further out, a position says only that the gaze is off it


@dataclass(frozen=True)
class Eyes:
    """Measured along the face's own axes and in its size, so that a shift changes nothing."""

    iris: np.ndarray  # (n, 2) from the middle between the corners, as the mean of both eyes
    opening: np.ndarray  # (n,) between the lids
    nose: np.ndarray  # (n, 2) from the middle between the eyes
    size: np.ndarray  # (n,) the distance between the eyes, in pixels


def measure(landmarks: np.ndarray) -> Eyes:
    """`landmarks` is (n, 11, 2) in pixels. Where there was no face, all is NaN."""
    points = landmarks @ np.array([1, 1j])  # one division then undoes both roll and scale
    corner, other, upper, lower, iris = points[:, :10].reshape(-1, 2, 5).transpose(2, 0, 1)
    centres = (corner + other) / 2
    across = centres[:, 1] - centres[:, 0]
    across = np.where(abs(across) < 1, np.nan, across)
    with np.errstate(invalid="ignore"):
        offset, nose = (iris - centres).mean(1) / across, (points[:, 10] - centres.mean(1)) / across
    opening = abs(lower - upper).mean(1) / abs(across)
    return Eyes(np.c_[offset.real, offset.imag], opening, np.c_[nose.real, nose.imag], abs(across))


@dataclass(frozen=True, kw_only=True)
class Calibration:
    weights: np.ndarray  # (3, 2) from the iris and a constant to the screen
    shut: float  # the opening below which the eyes are closed
    nose: np.ndarray  # (2,)
    size: float
    error: float  # root mean square at the check points, in screen heights

    def locate(self, landmarks: np.ndarray) -> np.ndarray:
        """(n, 3): x and y as fractions of the screen, and their error.

        Closed eyes have no position, for certain. Without a face, or with the head away from where
        it was calibrated, nothing is known, and the error is NaN too.
        """
        eyes = measure(landmarks)
        in_place = np.linalg.norm(eyes.nose - self.nose, axis=1) <= _TURN
        in_place &= abs(eyes.size / self.size - 1) <= _NEARER
        points = _on_screen(eyes.iris, self.weights)
        points[~in_place | (eyes.opening < self.shut)] = np.nan
        return np.c_[points, np.where(in_place, self.error, np.nan)]


def calibrate(looks: Sequence[np.ndarray], aspect: float) -> Calibration:
    """`looks` holds the landmarks (n, 11, 2) that were seen at each of `POINTS`.

    The check points take no part in the fit. Each picture of them counts, and not their mean, so
    the error holds the jitter as well as the bias.
    """
    seen = [measure(landmarks) for landmarks in looks]
    if len(seen) != len(POINTS) or not all(len(e.size) and np.isfinite(e.size).all() for e in seen):
        raise ValueError("A calibration needs a face at every point.")
    irises = [eyes.iris[eyes.opening >= _SHUT * np.median(eyes.opening)] for eyes in seen]
    fitted, checked = irises[: len(FIT_POINTS)], irises[len(FIT_POINTS) :]
    medians = np.array([[*np.median(iris, axis=0), 1] for iris in fitted])
    weights = np.linalg.lstsq(medians, np.array(FIT_POINTS))[0]
    squares = [
        (((_on_screen(iris, weights) - point) * [aspect, 1]) ** 2).sum(axis=1).mean()
        for iris, point in zip(checked, CHECK_POINTS, strict=True)
    ]
    return Calibration(
        weights=weights,
        shut=_SHUT * float(np.median([np.median(eyes.opening) for eyes in seen])),
        nose=np.median(np.vstack([eyes.nose for eyes in seen]), axis=0),
        size=float(np.median(np.hstack([eyes.size for eyes in seen]))),
        error=float(np.sqrt(np.mean(squares))),
    )


def _on_screen(iris: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (iris @ weights[:2] + weights[2]).clip(-_BEYOND, 1 + _BEYOND)
