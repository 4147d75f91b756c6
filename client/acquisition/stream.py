"""What a stream delivers, and a recording cut up as if it were one."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import mne
import numpy as np

from client.eeg.formats.raw.redaction import without_names
from client.eeg.marks import Mark, marks_of
from fedeeg.errors import InputError, abridge


@dataclass(frozen=True, kw_only=True)
class Layout:
    name: str  # for messages
    channels: tuple[str, ...]  # scalp EEG, by standard names
    sfreq: float


@dataclass(frozen=True, order=True)
class Marker:
    time: float  # on the clock of the EEG's samples
    text: str

    @property
    def shown(self) -> str:
        """Without what seems to be a person's name or id, as a file's markers are shown."""
        return without_names([Mark(0, 0, self.text)], ())[0].label


@dataclass(frozen=True, kw_only=True)
class Chunk:
    layout: Layout
    samples: np.ndarray  # (channels, n) in µV; NaN where the source disowns a sample
    times: np.ndarray  # (n,) in seconds
    after_gap: bool
    markers: Sequence[Marker] = ()  # those that became known with it, which may be older


def layout_of(raw: mne.io.BaseRaw, name: str) -> Layout:
    picks = mne.pick_types(raw.info, eeg=True, exclude=())
    if not len(picks):
        raise InputError(
            f"{name} has no channel with a scalp name, only {abridge(raw.ch_names, 8)}."
        )
    channels = tuple(raw.ch_names[pick] for pick in picks)
    return Layout(name=name, channels=channels, sfreq=raw.info["sfreq"])


def chunks_of(raw: mne.io.BaseRaw, name: str, *, seconds: float) -> Iterator[Chunk]:
    """Times count recorded seconds from the first sample."""
    layout, marks = layout_of(raw, name), marks_of(raw)
    picks = [raw.ch_names.index(channel) for channel in layout.channels]
    bad = [mark for mark in marks if mark.is_bad and mark.channel in ("", *layout.channels)]
    firsts = np.array([mark.start for mark in bad])
    ends = np.array([mark.start + max(mark.length, 1) for mark in bad])
    edges = sorted({0, int(raw.n_times), *(mark.start for mark in marks if mark.is_break)})
    size = max(round(seconds * layout.sfreq), 1)
    events = deque(sorted(mark for mark in marks if mark.is_event))
    for begin, end in itertools.pairwise(edges):
        for start in range(begin, end, size):
            stop = min(start + size, end)
            samples = raw.get_data(picks, start, stop) * 1e6
            samples[np.isin(layout.channels, raw.info["bads"])] = np.nan
            for n in np.flatnonzero((firsts < stop) & (ends > start)):
                rows = layout.channels.index(bad[n].channel) if bad[n].channel else slice(None)
                samples[rows, max(firsts[n] - start, 0) : ends[n] - start] = np.nan
            times = np.arange(start, stop) / layout.sfreq
            markers = []
            while events and events[0].start < stop:
                markers.append(Marker(events[0].start / layout.sfreq, events.popleft().label))
            yield Chunk(
                layout=layout,
                samples=samples,
                times=times,
                after_gap=start == begin,
                markers=markers,
            )


@dataclass(frozen=True)
class StreamOptions:
    """Which EEG stream is wanted, and what it does not say of itself."""

    name: str | None = None
    hosts: Sequence[str] = ()
    channels: Sequence[str] = ()
    unit: str | None = None
    markers: Sequence[str] = ()  # the names of marker streams; none means all
