"""A stream's channels as scalp EEG, by the rules that files are read with."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from client.acquisition.lsl.inlet import Block, Description
from client.acquisition.lsl.markers import Echoes
from client.acquisition.stream import Chunk, Layout, Marker, layout_of
from client.eeg.channels import volts_per
from client.eeg.formats.clock import CounterWatch
from client.eeg.formats.raw.convert import to_raw
from client.eeg.formats.raw.electrodes import NoVoltage
from client.eeg.formats.signals import (
    COUNTERS,
    IDLE,
    code_of,
    is_device_signal,
    is_restless,
    is_trigger,
    role,
)
from client.eeg.formats.source import Hints, Source, collected_warnings
from fedeeg.errors import InputError, abridge
from fedeeg.text import tidy

_GAP = 0.3  # seconds. Programs stamp samples as they arrive, so a smaller jump proves nothing
_INVENTED = ("interpolate", "interpolated")


@dataclass(frozen=True, kw_only=True)
class Headset:
    description: Description  # with the user's corrections
    layout: Layout
    rows: list[int]  # of the scalp channels among all
    microvolts: np.ndarray  # per unit of each

    def signal(self, values: np.ndarray, *roles: str) -> np.ndarray | None:
        """One of the signals that a device sends beside the EEG.

        From the stream's values (n_signals, n_times) to the first row (n_times,) that has one of
        the `roles`, or None.
        """
        labels = self.description.labels
        return next((row for row, n in zip(values, labels, strict=True) if role(n) in roles), None)

    def invented(self, values: np.ndarray) -> np.ndarray:
        """Which samples the headset made up in place of lost ones.

        From the stream's values (n_signals, n_times) to a mask (n_times,).
        """
        flag = self.signal(values, *_INVENTED)
        return np.zeros(values.shape[1], bool) if flag is None else flag >= 0.5

    def scalp(self, values: np.ndarray) -> np.ndarray:
        """From the stream's values (n_signals, n_times) to EEG (n_chans, n_times) in µV.

        Samples that the headset made up are NaN.
        """
        return np.where(self.invented(values), np.nan, values[self.rows] * self.microvolts[:, None])


class SignalWatch:
    """What the counter and the triggers of one connection tell, block by block."""

    def __init__(self, headset: Headset) -> None:
        self._headset, self._counter = headset, CounterWatch()
        labels = headset.description.labels
        self._codes = {row: "" for row, label in enumerate(labels) if is_trigger(label)}
        self._heard, self._changes = 0, Counter[int]()

    def gaps(self, block: Block) -> list[int]:
        """The block's samples before which some were lost."""
        counter = self._headset.signal(block.values, *COUNTERS)
        return [] if counter is None else self._counter.gaps(counter)

    def triggers(self, block: Block) -> list[Marker]:
        """One for each change to a code. A code that is held counts once."""
        found = []
        self._heard += len(block.times)
        for row, held in list(self._codes.items()):
            name = self._headset.description.labels[row]
            values = np.where(abs(block.values[row]) < 1e30, block.values[row], 0).round()
            for n in np.flatnonzero(np.diff(values, prepend=np.nan)):
                if (code := code_of(name, values[n])) not in (held, *IDLE):
                    found.append(Marker(float(block.times[n]), code))
                self._changes[row] += code != held
                self._codes[row] = held = code
            if is_restless(self._changes[row], self._heard):
                del self._codes[row]
        return sorted(found)


def check_unit(unit: str | None) -> None:
    if unit is not None and not volts_per(unit):
        raise InputError(f"--unit must be V, mV, uV or nV, not {unit!r}.")


def _relabelled(own: str, given: str) -> str:
    """A counter or trigger that the user only calls no EEG goes on being read."""
    if tidy(given) not in ("", "-"):
        return tidy(given)
    return own if is_device_signal(own) or role(own) in _INVENTED else "-"


def identify(found: Description, channels: Sequence[str], unit: str | None) -> Headset:
    """`channels` and `unit` replace what the stream says of itself."""
    name, count = f"The stream {found.name}", len(found.labels)
    if not found.sfreq:
        raise InputError(f"{name} has no regular sampling rate, so it is not EEG. Choose another.")
    if channels and len(channels) != count:
        raise InputError(
            f"{name} has {count} channels, and --channels names {len(channels)}. "
            "Name each in order, with - for one that is not EEG."
        )
    described = replace(
        found,
        labels=tuple(map(_relabelled, found.labels, channels)) or found.labels,
        units=(tidy(unit),) * count if unit else found.units,
    )
    source = Source(
        names=list(described.labels),
        units=list(described.units),
        sfreq=found.sfreq,
        n_times=1,
        read=lambda picks, start, stop: np.ones((len(picks), 1)),
    )
    raw = None
    with collected_warnings(), suppress(NoVoltage):
        raw = to_raw(Path(name), source, Hints())
    if raw is None or "eeg" not in raw.get_channel_types():
        listed = abridge(map(" in ".join, zip(described.labels, described.units, strict=True)), 6)
        raise InputError(
            f"{name} has no channel with a scalp name and a voltage, only "
            f"{listed if all(described.units) else abridge(described.labels, 8)}. "
            "Give its electrodes in order, as in --channels Fp1,Fp2,-,Cz, or its unit with --unit."
        )
    layout = layout_of(raw, name)
    rows = [raw.ch_names.index(channel) for channel in layout.channels]
    microvolts = raw.get_data(rows)[:, 0] * 1e6
    return Headset(description=described, layout=layout, rows=rows, microvolts=microvolts)


def eeg_chunks(
    items: Iterator[Block | str | None],
    channels: Sequence[str],
    unit: str | None,
    markers: Callable[[], list[Marker]] = list,
) -> Iterator[Chunk | str | None]:
    """`markers` gives what marker streams have sent since it was last called."""
    latest, echoes = np.nan, Echoes()
    for item in items:
        if not isinstance(item, Block):
            yield item
            continue
        if item.first:
            headset, latest = identify(item.description, channels, unit), np.nan
            watch = SignalWatch(headset)
        samples = headset.scalp(item.values)
        jumps = ~(abs(np.diff(item.times, prepend=latest) - 1 / headset.layout.sfreq) < _GAP)
        jumps[watch.gaps(item)] = True
        latest, new = item.times[-1], echoes.merge(watch.triggers(item), markers())
        for start, stop in itertools.pairwise([0, *np.flatnonzero(jumps[1:]) + 1, len(jumps)]):
            yield Chunk(
                layout=headset.layout,
                samples=samples[:, start:stop],
                times=item.times[start:stop],
                after_gap=bool(jumps[start]),
                markers=() if start else new,
            )
