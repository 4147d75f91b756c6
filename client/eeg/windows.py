"""Labelled windows that remember where they came from, so that splits can be checked."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from client.eeg.cleaning.losses import Loss
from client.eeg.preprocess import piece_windows
from client.eeg.recording import Recording
from client.eeg.window_plan import TOO_SHORT, Plan, plan_windows
from fedeeg.digest import digest_of
from fedeeg.disk_array import Array, select, stacked
from fedeeg.errors import InputError, abridge
from study.schema import Study

_COLUMNS = ("labels", "subjects", "recordings", "starts")


@dataclass(frozen=True, kw_only=True)
class Windows:
    """One row per window. A subject's windows of one class are in order of time."""

    signals: Array  # (n, n_chans, n_times), in µV
    labels: np.ndarray  # indices into the study's classes
    subjects: np.ndarray
    recordings: np.ndarray
    starts: np.ndarray  # samples into the recording, at the study's rate

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def digest(self) -> str:
        return digest_of(getattr(self, field.name) for field in fields(self))

    def take(self, rows: np.ndarray) -> "Windows":
        """The windows that `rows` picks, as row indices (n_taken,) or as a mask (n,)."""
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return Windows(signals=select(self.signals, rows), **columns)


def by_subject(subjects: np.ndarray) -> dict[str, np.ndarray]:
    """Each subject's rows, in order. Comparing all rows with each name would be quadratic.

    From names (n,) to row indices (n_own,) for each name.
    """
    order = np.argsort(subjects, kind="stable")
    names, starts = np.unique(subjects[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))


def concatenate(parts: Sequence[Windows]) -> Windows:
    columns = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _COLUMNS}
    return Windows(signals=stacked([part.signals for part in parts]), **columns)


def no_windows(study: Study) -> Windows:
    shape = (0, len(study.signal.channels), study.signal.n_times)
    numbers, names = np.empty(0, np.int64), np.empty(0, str)
    return Windows(
        signals=np.empty(shape, np.float32),
        labels=numbers,
        subjects=names,
        recordings=names,
        starts=numbers,
    )


def planned_windows(recording: Recording, plan: Plan, study: Study) -> Iterator[Windows]:
    """The windows that the plan keeps, a batch at a time."""
    signal = study.signal
    for piece in plan.pieces:
        start = round(piece.start * signal.sfreq / recording.raw.info["sfreq"])
        for signals in piece_windows(recording, piece, plan.channel_map, signal):
            n = len(signals)
            yield Windows(
                signals=signals,
                labels=np.full(n, study.classes.index(piece.label), dtype=np.int64),
                subjects=np.full(n, recording.subject),
                recordings=np.full(n, recording.name),
                starts=start + signal.n_step * np.arange(n),
            )
            start += signal.n_step * n


def cut_windows(recordings: Iterable[Recording], study: Study) -> Windows:
    """Every window of the study's classes, in memory. For data sets that were curated."""
    return cut_with_losses(recordings, study)[0]


def cut_with_losses(recordings: Iterable[Recording], study: Study) -> tuple[Windows, list[Loss]]:
    parts: list[Windows] = []
    losses: list[Loss] = []
    for recording in recordings:
        spans = tuple(span for span in recording.spans if span.label in study.classes)
        plan = plan_windows(replace(recording, spans=spans), study.signal)
        if plan.dropped[TOO_SHORT]:
            raise InputError(
                f"{recording.name} has less than one window of {study.signal.window:g} s of a "
                "class. Lower signal.window."
            )
        parts += planned_windows(recording, plan, study)
        losses += plan.losses
    require_classes((int(part.labels[0]) for part in parts), study)
    return concatenate(parts), losses


def require_classes(labels: Iterable[int], study: Study) -> None:
    found = {study.classes[label] for label in labels}
    if missing := [name for name in study.classes if name not in found]:
        raise InputError(
            f"No recording has the class {abridge(missing)}. Add some, or set classes in the study."
        )


def subject_classes(windows: Windows) -> dict[str, tuple[int, ...]]:
    people = by_subject(windows.subjects).items()
    return {subject: tuple(np.unique(windows.labels[own]).tolist()) for subject, own in people}
