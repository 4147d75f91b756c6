"""A stream's windows, each prepared from the samples up to its own end.

Training filtered forwards and backwards. A forward filter alone would shift each frequency by
another delay, and hand the model waveforms that it has never seen. So each window is filtered both
ways too, with the past before it and a flat guess in place of the future.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import mne
import numpy as np
from scipy.signal import resample_poly, sosfiltfilt

from client.eeg.mixing import Mixing, mixing
from client.live.quality import Channel, assess
from client.live.stream import Chunk, Layout
from models.errors import InputError, abridge
from study.schema import Signal

_PAST_CYCLES, _FUTURE_CYCLES = 3, 2  # of the band's lowest frequency
_LONGEST_CYCLE = 10  # seconds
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
        self._mixing = lru_cache(32)(
            lambda dead: mixing(layout.name, layout.channels, dict.fromkeys(dead, "dead"), signal)
        )
        self._mixing(())  # refuses a stream that can never fit
        self._sos, self._cycle = None, 1
        if signal.band != "none":
            low, high = signal.band
            if high >= sfreq / 2:
                raise InputError(
                    f"{layout.name} is sampled at {sfreq:g} Hz, and the model needs frequencies up "
                    f"to {high:g} Hz. Set the device to more than {2 * high:g} Hz."
                )
            design = mne.filter.create_filter(None, sfreq, low, high, method="iir", verbose="error")
            self._sos = design["sos"]
            self._cycle = math.ceil(min(1 / min(low, 4), _LONGEST_CYCLE) * sfreq)
        self._ratio = Fraction(signal.sfreq / sfreq).limit_denominator(
            max(1000, math.ceil(sfreq / signal.sfreq))
        )
        self._step = signal.n_step * sfreq / signal.sfreq
        self._length = max(round(signal.n_times * sfreq / signal.sfreq), 1)
        self._past = _PAST_CYCLES * self._cycle
        self._failures: deque[set[str]] = deque(maxlen=_MEMORY)
        self._restart()

    def _restart(self) -> None:
        # Positions count samples since the last gap.
        self._samples, self._times = np.empty((len(self.layout.channels), 0)), np.empty(0)
        self._first = self._count = self._assessed = 0
        self._sound_from = dict.fromkeys(self.layout.channels, 0)

    def feed(self, chunk: Chunk) -> Iterator[Window]:
        if chunk.after_gap:
            self._restart()
        self._samples = np.hstack([self._samples, chunk.samples])
        self._times = np.concatenate([self._times, chunk.times])
        while (start := round(self._count * self._step)) + self._length <= self._first + len(
            self._times
        ):
            self._count += 1
            yield self._window(start, start + self._length)
        spent = max(min(start - self._past, self._assessed) - self._first, 0)
        self._samples, self._times = self._samples[:, spent:], self._times[spent:]
        self._first += spent

    def _between(self, start: int, stop: int) -> np.ndarray:
        return self._samples[:, start - self._first : stop - self._first].copy()

    def _window(self, start: int, stop: int) -> Window:
        # What lies between two windows reaches the filter, so it is judged too.
        quality = assess(self._between(min(start, self._assessed), stop), self.layout)
        self._assessed = stop
        faults = {channel.name: channel.fault for channel in quality.channels if channel.fault}
        self._failures.append(set(faults))
        dead = tuple(
            name
            for name in faults
            if 2 * sum(name in failed for failed in self._failures) > len(self._failures)
        )
        try:
            mix: Mixing = self._mixing(dead)
        except InputError:  # too many to interpolate
            mix = self._mixing(())
        problem = quality.problem
        if not problem and (failed := [name for name in mix.sources if name in faults]):
            problem = f"Unusable: {abridge((f'{name} ({faults[name]})' for name in failed), 6)}."
        signal = None
        if not problem:
            # As in training, no filter carries signal in from a fault.
            sound = min(max(self._sound_from[name] for name in mix.sources), start)
            begin = max(start - self._past, sound)
            signal = self._prepared(self._between(begin, stop), mix, start - begin)
        self._sound_from |= dict.fromkeys(faults, stop)
        return Window(
            onset=float(self._times[start - self._first]),
            end=float(self._times[stop - 1 - self._first]),
            signal=signal,
            problem=problem,
            channels=quality.channels,
            used=mix.sources,
            interpolated=mix.interpolated,
        )

    def _prepared(self, samples: np.ndarray, mix: Mixing, start: int) -> np.ndarray:
        """The window that runs from `start` to the end of the samples."""
        data = mix.matrix @ samples[[self.layout.channels.index(name) for name in mix.sources]]
        up, down = self._ratio.numerator, self._ratio.denominator
        # What the resampling filter reaches, in whole periods so that a sample falls on `start`.
        margin = down * math.ceil(12 / min(up, down))
        pads = [(0, 0), (margin, max(margin, _FUTURE_CYCLES * self._cycle))]
        # The recent mean was a better guess on real EEG than a mirror image or the last value.
        data = np.pad(data, pads, mode="mean", stat_length=self._cycle)
        if self._sos is not None:
            data = sosfiltfilt(self._sos, data, padtype=None)
        data = data[:, start : start + self._length + 2 * margin]
        if self._signal.reference == "average":
            data = data - data.mean(axis=0)
        data = resample_poly(data, up, down, axis=1, padtype="line")
        return data[:, margin * up // down :][:, : self._signal.n_times].astype(np.float32)
