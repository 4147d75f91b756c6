"""Signal that comes as bare arrays: publishers' recordings, and a user's own windows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from scipy.io import loadmat

from client.eeg.cleaning.epochs import clean_epochs
from client.eeg.cleaning.losses import Loss
from client.eeg.formats.source import blamed_on
from client.eeg.recording import Recording, Span
from client.eeg.windows import Windows, by_subject, require_classes
from fedeeg.errors import InputError
from sim.datasets.base import Cohort
from study.schema import Study

_SFREQ = 128  # of all such data sets so far


def mat_array(path: Path, n_chans: int, *, axis: int) -> np.ndarray:
    """The one matrix of a MATLAB file, which has `n_chans` along that axis."""
    with blamed_on(path, "it is not a whole MATLAB file"):
        found = [value for name, value in loadmat(path).items() if not name.startswith("__")]
    shapes = [value.shape for value in found]
    if (
        len(found) != 1
        or found[0].dtype.kind not in "iuf"
        or shapes[0][axis:][:1] != (n_chans,)
        or len(shapes[0]) != 2
    ):
        raise InputError(f"{path} should hold one matrix of {n_chans} channels, not {shapes}.")
    return found[0].astype(float)


def recording_of(
    name: str, subject: str, signal: np.ndarray, channels: Sequence[str], label: str
) -> Recording:
    """From a `signal` (n_chans, n_times) in µV that has one class throughout."""
    info = mne.create_info(list(channels), _SFREQ, "eeg")
    raw = mne.io.RawArray(signal * 1e-6, info, verbose="error")
    return Recording(name=name, subject=subject, raw=raw, spans=(Span(0, raw.duration, label),))


def cleaned_cohort(windows: Windows, study: Study) -> Cohort:
    """Each person's windows stand in for a recording."""
    signals, kept, losses = np.array(windows.signals), np.ones(len(windows), dtype=bool), []
    for subject, rows in by_subject(windows.subjects).items():
        found = clean_epochs(signals[rows], study.signal)
        signals[rows], kept[rows] = found.signals, found.reasons == ""
        for label in np.unique(windows.labels[rows]):
            counts = Counter(found.reasons[windows.labels[rows] == label])
            losses.append(
                Loss(
                    subject=subject,
                    label=study.classes[label],
                    kept=counts.pop("", 0),
                    dropped=dict(counts),
                    replaced=found.replaced,
                    left_in=found.left_in,
                )
            )
    require_classes(np.unique(windows.labels[kept]).tolist(), study)
    return Cohort(replace(windows, signals=signals).take(kept), losses=losses)
