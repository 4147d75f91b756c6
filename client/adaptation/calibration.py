"""Which of a new person's windows adapt the model, and which are then scored."""

from dataclasses import dataclass

import numpy as np

from client.eeg.windows import Windows, by_subject
from models.errors import InputError
from study.schema import Study


@dataclass(frozen=True)
class Split:
    """One subject's windows, as rows of `Windows`."""

    train: np.ndarray
    test: np.ndarray


def overlapping(study: Study, windows: Windows, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `rows` share a sample with any of `others`."""
    # One time line, on which recordings lie further apart than a window.
    length, both = study.signal.n_times, np.concatenate([rows, others])
    recording = np.unique(windows.recordings[both], return_inverse=True)[1]
    times = windows.starts[both] + recording * (windows.starts[both].max() + length)
    own, theirs = times[: len(rows)], np.sort(times[len(rows) :])
    return np.searchsorted(theirs, own + length) > np.searchsorted(theirs, own - length, "right")


def first_seconds(
    study: Study, windows: Windows, rows: np.ndarray, seconds: float, only: str | None = None
) -> np.ndarray:
    """The windows within the first seconds of each class, or of `only` that one."""
    count = int((seconds - study.signal.window) / study.signal.step + 1e-9) + 1
    labels = range(len(study.classes)) if only is None else [study.classes.index(only)]
    return np.sort(
        np.concatenate([rows[windows.labels[rows] == label][:count] for label in labels])
    )


def calibration_split(study: Study, windows: Windows, rows: np.ndarray) -> Split:
    """As the study's [adaptation] says, for one subject."""
    seconds, only = study.adaptation.calibration, study.adaptation.calibration_class
    if isinstance(seconds, str):
        return Split(rows, rows)
    calibration = first_seconds(study, windows, rows, seconds, only)
    later = rows[~overlapping(study, windows, rows, calibration)]
    if not len(calibration) or set(windows.labels[later]) != set(windows.labels[rows]):
        raise InputError(
            f"{windows.subjects[rows[0]]} has too little of some class for {seconds:g} s of "
            "calibration and a test after it. Lower adaptation.calibration."
        )
    return Split(calibration, later)


def suited(study: Study, windows: Windows, trained: np.ndarray) -> Study:
    """Without self-training if most who trained lack a class, since it would invent one."""
    labels = windows.labels[trained]
    counts = [len(set(labels[own])) for own in by_subject(windows.subjects[trained]).values()]
    if not study.adaptation.self_training or np.median(counts) == len(study.classes):
        return study
    adaptation = study.adaptation.model_copy(update={"self_training": False})
    return study.model_copy(update={"adaptation": adaptation})
