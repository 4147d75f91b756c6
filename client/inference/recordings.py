"""A recording as a model sees it: a row of windows, of which some are usable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from client.dataset.labels import labelled_spans
from client.eeg.channels import electrode
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import NotARecording, collected_warnings, warn
from client.eeg.preprocess import piece_windows, require_band
from client.eeg.quality import Survey, survey
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import TOO_SHORT, Plan, plan_windows
from client.inference.model import Model
from client.inference.sources import Source, require_finite
from fedeeg.errors import InputError, abridge
from study.schema import Signal

UNLABELLED = -1
_STAND_IN = "Cz"  # for a lone channel with no place on the head
_BATCH = 256


@dataclass(frozen=True, kw_only=True)
class Scope:
    """Which part of each recording is wanted."""

    start: float = 0
    end: float | None = None
    labelled: bool = False  # only stretches of the model's classes, each cut as in training

    def __post_init__(self) -> None:
        require_finite(self.start, self.end)
        if self.end is not None and self.end <= self.start:
            raise InputError(f"--end {self.end:g} must come after --start {self.start:g}.")


@dataclass(frozen=True, kw_only=True)
class WindowedRecording:
    """The arrays have an entry for every window, in order of time."""

    source: Recording
    signal: Signal
    survey: Survey
    plan: Plan
    onsets: np.ndarray  # seconds
    usable: np.ndarray
    labels: np.ndarray  # indices into the model's classes
    warnings: list[str]

    def batches(self, wanted: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The usable windows that the mask wants, in µV. What it wants changes no value.

        `wanted` is (n,), over every window. Each batch is (n_batch, n_chans, n_times).
        """
        left = (self.usable if wanted is None else wanted)[self.usable]
        for piece in self.plan.pieces:
            own, left = left[: piece.n_windows], left[piece.n_windows :]
            parts = piece_windows(self.source, piece, self.plan.channel_map, self.signal)
            while own.any():
                part = next(parts)
                rows, own = np.flatnonzero(own[: len(part)]), own[len(part) :]
                for first in range(0, len(rows), _BATCH):
                    yield part[rows[first : first + _BATCH]]


def open_recording(source: Source, model: Model, scope: Scope) -> WindowedRecording:
    """Raises InputError if the recording does not fit the model."""
    name = source.listing.file
    with collected_warnings() as warnings:
        raw, signal = _read(source, model.signal)
        found = survey(raw)
        if not found.channels:
            raise InputError(
                f"{name} has no channel with a scalp name, only {abridge(raw.ch_names, 8)}. "
                "Name its electrodes under [channels] in a site.toml beside it."
            )
        if found.unit_error and not source.listing.hints.unit:
            raise InputError(f"{name}: {found.unit_error}")
        spans = _spans(source, raw, model.classes, scope)
        recording = Recording(name=name, subject=source.subject, raw=raw, spans=spans)
        try:
            require_band(recording, signal)
        except InputError as error:
            raise InputError(
                f"{name} was sampled at {raw.info['sfreq']:g} Hz, and the model reads up to "
                f"{signal.band[1]:g} Hz. Record at over twice that rate."
            ) from error
        try:
            plan = plan_windows(recording, signal, found)
        except InputError as error:
            raise InputError(str(error).replace("study's signal.", "model's ")) from error
        for warning in plan.warnings:
            warn(warning)
    if not len(plan.starts) and (spans or not scope.labelled):
        raise InputError(
            f"{name} lasts {raw.duration:g} s, and no window of {signal.window:g} s fits in "
            + ("it." if scope == Scope() else "the part that is labelled or asked for.")
        )
    plan.dropped.pop(TOO_SHORT, None)
    labels = [model.classes.index(label) if label else UNLABELLED for label in plan.labels]
    return WindowedRecording(
        source=recording,
        signal=signal,
        survey=found,
        plan=plan,
        onsets=plan.starts / raw.info["sfreq"],
        usable=plan.kept,
        labels=np.array(labels, dtype=np.int64),
        warnings=warnings + found.warnings,
    )


def _read(source: Source, signal: Signal) -> tuple[mne.io.BaseRaw, Signal]:
    """A model of one unplaced channel, as Bonn's are, takes a recording's only one."""
    hints, [first, *others] = source.listing.hints, signal.channels
    if others or electrode(first):
        return read_raw(source.path, hints), signal
    with collected_warnings():  # a text file is read only if it is told what a column holds
        try:
            raw = read_raw(source.path, replace(hints, channels={"1": _STAND_IN}))
        except NotARecording:
            raw = read_raw(source.path, replace(hints, channels={first: _STAND_IN}))
    if len(raw.ch_names) > 1:
        raise InputError(
            f"The model reads one channel, and {source.listing.file} has {len(raw.ch_names)}. "
            "Export one channel alone."
        )
    if raw.get_channel_types() != ["eeg"]:
        raw = read_raw(source.path, replace(hints, channels={raw.ch_names[0]: _STAND_IN}))
    return raw, signal.model_copy(update={"channels": raw.ch_names})


def _spans(
    source: Source, raw: mne.io.BaseRaw, classes: Sequence[str], scope: Scope
) -> tuple[Span, ...]:
    spans: tuple[Span, ...] = (Span(0, raw.duration, ""),)
    if scope.labelled:
        spans = labelled_spans(source.listing, raw, source.settings, classes)
    end = raw.duration if scope.end is None else scope.end
    cut = ((max(s.onset, scope.start), min(s.onset + s.duration, end), s.label) for s in spans)
    return tuple(Span(first, last - first, label) for first, last, label in cut if last > first)


def require_usable(recordings: Sequence[WindowedRecording]) -> None:
    if any(recording.usable.any() for recording in recordings):
        return
    names = abridge((recording.source.name for recording in recordings), 4)
    if reasons := sorted({reason for recording in recordings for reason in recording.plan.dropped}):
        raise InputError(f"No window of {names} is usable: {', '.join(reasons)}. Record again.")
    raise InputError(
        f"No part of {names} is labelled with a class of the model. Label it by markers that are "
        "named like the classes, or in a site.toml beside it."
    )
