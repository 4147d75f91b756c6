"""A recording as a model sees it: a row of windows, of which some are usable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from client.eeg.channels import electrode
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import NotARecording, collected_warnings, warn
from client.eeg.plan import TOO_SHORT, Plan, plan_windows
from client.eeg.preprocess import preprocess, require_band
from client.eeg.recording import Recording, Span
from client.eeg.survey import Survey, survey
from client.prediction.model import Model
from client.prediction.sources import Source
from client.site.labels import labelled_spans
from models.errors import InputError, abridge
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


@dataclass(frozen=True, kw_only=True)
class Track:
    """The arrays have an entry for every window, in order of time."""

    recording: Recording
    signal: Signal
    survey: Survey
    plan: Plan
    onsets: np.ndarray  # seconds
    usable: np.ndarray
    labels: np.ndarray  # indices into the model's classes
    warnings: list[str]

    def batches(self, wanted: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The usable windows that the mask wants, in µV. What it wants changes no value."""
        left = (self.usable if wanted is None else wanted)[self.usable]
        for piece in self.plan.pieces:
            own, left = left[: piece.n_windows], left[piece.n_windows :]
            parts = preprocess(self.recording, piece, self.plan.mixing, self.signal)
            while own.any():
                part = next(parts)
                rows, own = np.flatnonzero(own[: len(part)]), own[len(part) :]
                for first in range(0, len(rows), _BATCH):
                    yield part[rows[first : first + _BATCH]]


def open_track(source: Source, model: Model, scope: Scope) -> Track:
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
        if plan.mixing.interpolated:
            warn(f"Interpolated from their neighbours: {abridge(plan.mixing.interpolated)}.")
    grids = [_starts(span, raw, signal) for span in spans]
    starts = np.concatenate([np.empty(0, dtype=np.int64), *grids])
    if not len(starts) and (spans or not scope.labelled):
        raise InputError(
            f"{name} lasts {raw.duration:g} s, and no window of {signal.window:g} s fits in "
            + ("it." if scope == Scope() else "the part that is labelled or asked for.")
        )
    usable = np.zeros(len(starts), dtype=bool)
    for piece in plan.pieces:
        usable[np.searchsorted(starts, piece.start) :][: piece.n_windows] = True
    plan.dropped.pop(TOO_SHORT, None)
    labels = [model.classes.index(span.label) if span.label else UNLABELLED for span in spans]
    return Track(
        recording=recording,
        signal=signal,
        survey=found,
        plan=plan,
        onsets=starts / raw.info["sfreq"],
        usable=usable,
        labels=np.repeat(np.array(labels, dtype=np.int64), [len(grid) for grid in grids]),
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


def _starts(span: Span, raw: mne.io.BaseRaw, signal: Signal) -> np.ndarray:
    """The first samples of all the windows that `plan_windows` weighs."""
    sfreq = raw.info["sfreq"]
    length, step = (n * sfreq / signal.sfreq for n in (signal.n_times, signal.n_step))
    first = round(span.onset * sfreq)
    last = min(round((span.onset + span.duration) * sfreq), raw.n_times)
    count = max((last - first - length + 0.499) // step + 1, 0)
    return (first + step * np.arange(count)).round().astype(np.int64)


def require_usable(tracks: Sequence[Track]) -> None:
    if any(track.usable.any() for track in tracks):
        return
    names = abridge((track.recording.name for track in tracks), 4)
    if reasons := sorted({reason for track in tracks for reason in track.plan.dropped}):
        raise InputError(f"No window of {names} is usable: {', '.join(reasons)}. Record again.")
    raise InputError(
        f"No part of {names} is labelled with a class of the model. Label it by markers that are "
        "named like the classes, or in a site.toml beside it."
    )
