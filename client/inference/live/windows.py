"""A stream's windows, each prepared from the samples up to its own end."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from client.acquisition.stream import Chunk, Layout
from client.acquisition.stream_quality import Channel, assess
from client.eeg.cleaning.criteria import NOISY, replaceable
from client.eeg.cleaning.stream import StreamCleaner
from client.eeg.interpolation import ChannelMap, map_channels
from client.eeg.preprocess import causal_past, preprocess
from client.eeg.window_grid import WindowGrid
from fedeeg.errors import InputError, abridge
from study.schema import Signal

_MEMORY = 10  # windows; a channel that fails in most of them is dead, and is interpolated


@dataclass(frozen=True, kw_only=True)
class Window:
    onset: float  # the times of its first and last sample
    end: float
    signal: np.ndarray | None  # (n_chans, n_times) in µV; None if it is unusable
    problem: str
    channels: list[Channel]  # all of the stream's
    used: list[str]
    interpolated: list[str]


class Windower:
    """How the samples are cut into chunks changes nothing, and memory is bounded."""

    def __init__(self, layout: Layout, signal: Signal) -> None:
        self.layout, self._signal, sfreq = layout, signal, layout.sfreq
        self._channel_map = lru_cache(32)(
            lambda dead: map_channels(
                layout.name, layout.channels, dict.fromkeys(dead, "dead"), signal
            )
        )
        self._channel_map(())  # refuses a stream that can never fit
        if signal.band != "none" and (high := signal.band[1]) >= sfreq / 2:
            raise InputError(
                f"{layout.name} is sampled at {sfreq:g} Hz, and the model needs frequencies up "
                f"to {high:g} Hz. Set the device to more than {2 * high:g} Hz."
            )
        self._grid, self._past = WindowGrid.of(signal, sfreq), causal_past(signal, sfreq)
        self._failures: deque[set[str]] = deque(maxlen=_MEMORY)
        self._cleaner = StreamCleaner(layout.channels, sfreq) if signal.clean else None
        self._restart()

    def _restart(self) -> None:
        # Positions count samples since the last gap.
        self._samples, self._times = np.empty((len(self.layout.channels), 0)), np.empty(0)
        self._first = self._count = self._assessed = 0
        self._sound_from = dict.fromkeys(self.layout.channels, 0)
        if self._cleaner:
            self._cleaner.restart()

    def feed(self, chunk: Chunk) -> Iterator[Window]:
        if chunk.after_gap:
            self._restart()
        self._samples = np.hstack([self._samples, chunk.samples])
        self._times = np.concatenate([self._times, chunk.times])
        length, arrived = max(round(self._grid.length), 1), self._first + len(self._times)
        while (start := self._grid.start(self._count)) + length <= arrived:
            self._count += 1
            yield self._window(start, start + length)
        spent = max(min(start - self._past, self._assessed) - self._first, 0)
        self._samples, self._times = self._samples[:, spent:], self._times[spent:]
        self._first += spent

    def _between(self, start: int, stop: int) -> np.ndarray:
        return self._samples[:, start - self._first : stop - self._first].copy()

    def _window(self, start: int, stop: int) -> Window:
        # What lies between two windows reaches the filter, so it is judged too.
        since, heard = min(start, self._assessed), self._assessed
        quality = assess(self._between(since, stop), self.layout)
        self._assessed = stop
        faults = {channel.name: channel.fault for channel in quality.channels if channel.fault}
        self._failures.append(set(faults))
        dead = tuple(
            name
            for name in faults
            if 2 * sum(name in failed for failed in self._failures) > len(self._failures)
        )
        try:
            channel_map: ChannelMap = self._channel_map(dead)
        except InputError:  # too many to interpolate
            channel_map, dead = self._channel_map(()), ()
        channels, artefacts = quality.channels, {}
        if self._cleaner:
            self._cleaner.hear(self._between(heard, stop), faults)
            scores = self._cleaner.noisiness()
            gone = replaceable(
                self.layout.channels,
                scores,
                lambda noisy: self._channel_map((*dead, *sorted(noisy))),
            )
            channel_map = self._channel_map((*dead, *sorted(gone)))
            channels = [
                replace(channel, fault=channel.fault or NOISY * bool(score))
                for channel, score in zip(channels, scores, strict=True)
            ]
            artefacts = self._cleaner.artefacts(channel_map.sources, since)
            for name, sound in self._sound_from.items():
                self._sound_from[name] = max([sound, *artefacts.values()])
        problem = quality.problem
        if not problem and (failed := [name for name in channel_map.sources if name in faults]):
            problem = f"Unusable: {abridge((f'{name} ({faults[name]})' for name in failed), 6)}."
        if not problem and (inside := [why for why, end in artefacts.items() if end > start]):
            problem = f"Unusable: {inside[0]}."
        signal = None
        if not problem:
            # As in training, no filter carries signal in from a fault.
            sound = min(max(self._sound_from[name] for name in channel_map.sources), start)
            begin = max(start - self._past, sound)
            rows = [self.layout.channels.index(name) for name in channel_map.sources]
            samples, sfreq = self._between(begin, stop)[rows], self.layout.sfreq
            signal = preprocess(
                samples, sfreq, channel_map, self._signal, causal=True, past=start - begin
            )[:, : self._signal.n_times]
        self._sound_from |= dict.fromkeys(faults, stop)
        return Window(
            onset=float(self._times[start - self._first]),
            end=float(self._times[stop - 1 - self._first]),
            signal=signal,
            problem=problem,
            channels=channels,
            used=channel_map.sources,
            interpolated=channel_map.interpolated,
        )
