"""Which windows of a recording are kept, and why the others are dropped."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np

from client.eeg.cleaning.losses import Loss
from client.eeg.cleaning.recording import Cleaned, clean_recording
from client.eeg.interpolation import ChannelMap, map_channels
from client.eeg.marks import marks_of
from client.eeg.quality import Fault, Survey
from client.eeg.recording import Recording
from client.eeg.window_grid import WindowGrid
from fedeeg.errors import abridge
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
    channel_map: ChannelMap
    pieces: list[Piece]
    dropped: Counter[str]  # windows, by the first reason that applies
    starts: np.ndarray  # of every window, kept or dropped, in the recording's own samples
    labels: list[str]  # of every window
    losses: list[Loss]  # of each class
    cleaned: Cleaned | None

    @property
    def warnings(self) -> list[str]:
        noisy = (self.cleaned.replaced, self.cleaned.left_in) if self.cleaned else ([], [])
        replaced, left_in = noisy
        mended = [f"{c} (noisy)" if c in replaced else c for c in self.channel_map.interpolated]
        texts = {
            f"Interpolated from their neighbours: {abridge(mended)}.": mended,
            "These channels are noisy, and used all the same, since too few channels are sound or "
            "near enough to "
            f"interpolate: {abridge(left_in)}.": left_in,
        }
        return [text for text, channels in texts.items() if channels]

    @property
    def kept(self) -> np.ndarray:
        """A mask over every window."""
        kept = np.zeros(len(self.starts), dtype=bool)
        for piece in self.pieces:
            kept[np.searchsorted(self.starts, piece.start) :][: piece.n_windows] = True
        return kept


def plan_windows(recording: Recording, signal: Signal, survey: Survey | None = None) -> Plan:
    """Without a survey, as for a curated public data set, only cleaning judges the signal."""
    raw = recording.raw
    present = survey.channels if survey else raw.ch_names
    dead, cleaned = survey.dead if survey else {}, None
    channel_map = map_channels(recording.name, present, dead, signal)
    if signal.clean:
        scalp = survey.channels if survey else _scalp(raw, channel_map)
        cleaned = clean_recording(recording, signal, scalp, dead, faults_in(raw, survey, scalp))
        channel_map = cleaned.channel_map
    faults = faults_in(raw, survey, channel_map.sources) + (cleaned.faults if cleaned else [])
    sfreq = raw.info["sfreq"]
    grid, all_starts, labels = WindowGrid.of(signal, sfreq), [np.empty(0, dtype=np.int64)], []
    pieces: list[Piece] = []
    dropped: Counter[str] = Counter()
    lost: dict[str, Counter[str]] = defaultdict(Counter)
    for span in sorted(recording.spans, key=lambda span: span.onset):
        first = round(span.onset * sfreq)
        last = min(round((span.onset + span.duration) * sfreq), raw.n_times)
        starts, stops = grid.bounds(first, last)
        all_starts.append(starts)
        labels += [span.label] * len(starts)
        dropped[TOO_SHORT] += not len(starts)
        for fault in faults:
            hit = fault.touches(starts, stops)
            lost[span.label][fault.reason] += int(hit.sum())
            starts, stops = starts[~hit], stops[~hit]
        # Even a fault between two good windows must stay out of their filter.
        parted = np.diff(starts) > grid.step + 1
        for fault in faults:
            parted |= fault.touches(starts[:-1], stops[1:])
        runs = np.split(np.arange(len(starts)), np.flatnonzero(parted) + 1)
        pieces += [
            Piece(int(starts[r[0]]), int(stops[r[-1]]), span.label, len(r)) for r in runs if len(r)
        ]
    losses = [
        Loss(
            subject=recording.subject,
            label=label,
            kept=count - lost[label].total(),
            dropped=dict(+lost[label]),
            replaced=len(cleaned.replaced) if cleaned else 0,
            left_in=len(cleaned.left_in) if cleaned else 0,
        )
        for label, count in Counter(labels).items()
    ]
    dropped = sum(lost.values(), +dropped)
    return Plan(channel_map, pieces, dropped, np.concatenate(all_starts), labels, losses, cleaned)


def _scalp(raw: mne.io.BaseRaw, channel_map: ChannelMap) -> list[str]:
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return [name for name, kind in kinds if kind == "eeg" or name in channel_map.sources]


def faults_in(raw: mne.io.BaseRaw, survey: Survey | None, channels: Sequence[str]) -> list[Fault]:
    """All that no filter may cross on these channels. Gaps and pauses come first."""
    breaks = np.array([[m.start, m.start] for m in marks_of(raw) if m.is_break], dtype=np.int64)
    found = [f for f in survey.faults if f.channel in ("", *channels)] if survey else []
    return [Fault(_BREAK, "", np.sort(breaks.reshape(-1, 2), axis=0)), *found]
