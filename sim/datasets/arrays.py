"""Recordings that publishers give as bare arrays, with neither names nor a rate."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from scipy.io import loadmat

from client.eeg.formats.source import blamed_on
from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError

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
