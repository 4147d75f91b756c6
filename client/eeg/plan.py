"""Which windows of a recording are kept, and why the others are dropped. No sample is read."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from client.eeg.marks import marks_of
from client.eeg.mixing import Mixing, mixing
from client.eeg.recording import Recording
from client.eeg.survey import Fault, Survey
from study.schema import Signal

TOO_SHORT = "shorter than a window"
_BREAK = "across a gap or pause"


@dataclass(frozen=True)
class Piece:
    """A run of windows of one class with nothing wrong in or between them."""

    start: int  # in the recording's own samples
    stop: int
    label: str
    n_windows: int


@dataclass(frozen=True)
class Plan:
    mixing: Mixing
    pieces: list[Piece]
    dropped: Counter[str]  # windows, by the first reason that applies


def plan_windows(recording: Recording, signal: Signal, survey: Survey | None = None) -> Plan:
    """Without a survey, as for a curated public data set, no window is judged by its signal."""
    raw = recording.raw
    present = survey.channels if survey else raw.ch_names
    mix = mixing(recording.name, present, survey.dead if survey else {}, signal)
    breaks = np.array([[m.start, m.start] for m in marks_of(raw) if m.is_break], dtype=np.int64)
    faults = [Fault(_BREAK, "", np.sort(breaks.reshape(-1, 2), axis=0))]
    faults += [f for f in survey.faults if f.channel in ("", *mix.sources)] if survey else []
    sfreq = raw.info["sfreq"]
    length, step = (n * sfreq / signal.sfreq for n in (signal.n_times, signal.n_step))
    pieces: list[Piece] = []
    dropped: Counter[str] = Counter()
    for span in sorted(recording.spans, key=lambda span: span.onset):
        first = round(span.onset * sfreq)
        last = min(round((span.onset + span.duration) * sfreq), raw.n_times)
        exact = first + step * np.arange(max((last - first - length + 0.499) // step + 1, 0))
        starts, stops = exact.round().astype(np.int64), (exact + length).round().astype(np.int64)
        dropped[TOO_SHORT] += not len(starts)
        for fault in faults:
            hit = _touches(fault, starts, stops)
            dropped[fault.reason] += int(hit.sum())
            starts, stops = starts[~hit], stops[~hit]
        # Even a fault between two good windows must stay out of their filter.
        parted = np.diff(starts) > step + 1
        for fault in faults:
            parted |= _touches(fault, starts[:-1], stops[1:])
        runs = np.split(np.arange(len(starts)), np.flatnonzero(parted) + 1)
        pieces += [
            Piece(int(starts[r[0]]), int(stops[r[-1]]), span.label, len(r)) for r in runs if len(r)
        ]
    return Plan(mix, pieces, +dropped)


def _touches(fault: Fault, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    begun = np.searchsorted(fault.stretches[:, 0], stops, side="left")
    ended = np.searchsorted(fault.stretches[:, 1], starts, side="right")
    return begun > ended
