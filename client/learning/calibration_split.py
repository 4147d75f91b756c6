"""Which of a new person's windows adapt the model, and which are then scored."""

from dataclasses import dataclass

import numpy as np

from client.eeg.window_grid import WindowGrid
from client.eeg.windows import Windows
from fedeeg.errors import InputError
from study import metrics
from study.schema import Signal, Study


@dataclass(frozen=True)
class Split:
    """One subject's windows, as rows of `Windows`."""

    train: np.ndarray
    test: np.ndarray


def overlapping(study: Study, windows: Windows, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A mask over `rows` of those that share a sample with any of `others`. Both are indices.

    `rows` and the mask are (n_rows,), and `others` is (n_others,).
    """
    # One time line, on which recordings lie further apart than a window.
    length, both = study.signal.n_times, np.concatenate([rows, others])
    recording = np.unique(windows.recordings[both], return_inverse=True)[1]
    times = windows.starts[both] + recording * (windows.starts[both].max() + length)
    return overlaps(times[: len(rows)], times[len(rows) :], length)


def first_seconds(
    signal: Signal, groups: np.ndarray, seconds: float, only: int | None = None
) -> np.ndarray:
    """The windows within the first `seconds` of each group, or of `only` that one.

    `groups` (n,) holds each window's class or recording, in order of time. Returns a mask (n,).
    """
    count = WindowGrid(signal.window, signal.step).count(seconds, slack=1e-9 * signal.step)
    chosen = np.zeros(len(groups), dtype=bool)
    for group in np.unique(groups) if only is None else [only]:
        chosen[np.flatnonzero(groups == group)[:count]] = True
    return chosen


def calibration_split(study: Study, windows: Windows, rows: np.ndarray) -> Split:
    """As the study's [adaptation] says, for one subject.

    Divides their row indices (n_own,) into those to calibrate on and those to test on.
    """
    seconds, only = study.adaptation.calibration, study.adaptation.calibration_class
    if isinstance(seconds, str):
        return Split(rows, rows)
    label = None if only is None else study.classes.index(only)
    calibration = rows[first_seconds(study.signal, windows.labels[rows], seconds, label)]
    later = rows[~overlapping(study, windows, rows, calibration)]
    if not len(calibration) or set(windows.labels[later]) != set(windows.labels[rows]):
        raise InputError(
            f"{windows.subjects[rows[0]]} has too little of some class for {seconds:g} s of "
            "calibration and a test after it. Lower adaptation.calibration."
        )
    return Split(calibration, later)


def overlaps(starts: np.ndarray, others: np.ndarray, length: float) -> np.ndarray:
    """Which windows overlap any of the `others`.

    `starts` (n,) and `others` (m,) lie on one time line, in the unit of the windows' `length`.
    Returns a mask of shape (n,).
    """
    theirs = np.sort(others)
    after = np.searchsorted(theirs, starts + length)
    return after > np.searchsorted(theirs, starts - length, "right")


def confusions_of(
    study: Study, windows: Windows, rows: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """From row indices (n,) and their predicted classes to (n_subjects, n_classes, n_classes)."""
    labels, subjects = windows.labels[rows], windows.subjects[rows]
    return metrics.confusions(labels, predicted, subjects, n_classes=len(study.classes))
