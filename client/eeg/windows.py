"""Labelled windows that remember where they came from, so that splits can be checked."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from client.eeg.preprocess import preprocess
from client.eeg.recording import Recording, Span
from models.errors import InputError, abridge
from study.schema import Study


@dataclass(frozen=True, kw_only=True)
class Windows:
    """One row per window. A subject's windows of one class are in order of time."""

    signals: np.ndarray  # (n, n_chans, n_times), in µV
    labels: np.ndarray  # indices into the study's classes
    subjects: np.ndarray
    recordings: np.ndarray
    starts: np.ndarray  # samples into the recording, at the study's rate

    def __len__(self) -> int:
        return len(self.labels)


def cut_windows(recordings: Iterable[Recording], study: Study) -> Windows:
    """Spans of classes that the study does not name are left out."""
    parts = [
        _cut(recording, span, study)
        for recording in recordings
        for span in sorted(recording.spans, key=lambda span: span.onset)
        if span.label in study.classes
    ]
    found = {study.classes[part.labels[0]] for part in parts}
    if missing := [name for name in study.classes if name not in found]:
        raise InputError(
            f"No recording has the class {abridge(missing)}. Add some, or set classes in the study."
        )
    names = [field.name for field in fields(Windows)]
    return Windows(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})


def _cut(recording: Recording, span: Span, study: Study) -> Windows:
    signal = study.signal
    data = preprocess(recording, span, signal)
    if data.shape[1] < signal.n_times:
        raise InputError(
            f"{recording.name} has {span.duration:g} s of {span.label}, less than one window of "
            f"{signal.window:g} s. Lower signal.window."
        )
    signals = sliding_window_view(data, signal.n_times, axis=1)[:, :: signal.n_step].swapaxes(0, 1)
    n = len(signals)
    return Windows(
        signals=signals,
        labels=np.full(n, study.classes.index(span.label), dtype=np.int64),
        subjects=np.full(n, recording.subject),
        recordings=np.full(n, recording.name),
        starts=round(span.onset * signal.sfreq) + signal.n_step * np.arange(n),
    )
