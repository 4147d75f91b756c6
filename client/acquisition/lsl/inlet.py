"""Following one stream through silences and restarts, on this machine's clock."""

import math
import re
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from client.eeg.formats.source import MAX_SIGNALS
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold, tidy

SEARCH, POLL, CONNECT = 0.5, 0.1, 3.0  # seconds
_SILENCE, _LONGEST_BURST, _GIVE_UP = 1.0, 2.0, 10.0
OTHER_CLOCK = 3.0  # stamps so far from now were not taken from LSL's clock
_UNITS = {"0": "V", "volt": "V", "-3": "mV", "millivolt": "mV", "-6": "uV", "microvolt": "uV"}


@dataclass(frozen=True, kw_only=True)
class Description:
    name: str
    labels: tuple[str, ...]
    units: tuple[str, ...]
    sfreq: float  # 0 if it is irregular


@dataclass(frozen=True, kw_only=True)
class Block:
    description: Description
    values: np.ndarray  # (channels, n), in the description's units
    times: np.ndarray  # by this machine's LSL clock
    first: bool  # of a connection
    by_arrival: bool  # the source's stamps are on an unknown clock, so their zero is a guess


def follow(lsl: Any, name: str | None, kind: str) -> Generator[Block | str | None]:
    """For ever: samples, or why none are coming, or None while the next are awaited.

    Without a name, it takes the only stream of that kind.
    """
    chosen, lost_at, trouble = None, 0.0, ""
    while True:
        streams = lsl.resolve_streams(SEARCH)
        if chosen is None:
            found, trouble = _choose(streams, name, kind)
        else:
            found = [one for one in streams if _is_successor(one, chosen, lost_at)]
        if len(found) != 1:
            yield trouble
            continue
        inlet = lsl.StreamInlet(found[0], recover=False, as_numpy=True)
        gone = f"The stream {tidy(found[0].name())} has stopped. Waiting for it to come back."
        try:
            for item in _read(lsl, inlet):
                if isinstance(item, Block):
                    chosen, trouble = found[0], gone
                    lost_at = lsl.local_clock() - inlet.time_correction(CONNECT)
                yield item
        except (lsl.util.LostError, lsl.util.TimeoutError):
            yield gone
        finally:
            inlet.close_stream()


def _choose(streams: list[Any], name: str | None, kind: str) -> tuple[list[Any], str]:
    if name is None:
        found = [one for one in streams if fold(one.type()) == fold(kind)]
    else:
        found = [one for one in streams if fold(name) in (fold(one.name()), fold(one.source_id()))]
        # An actiCHamp gives its marker stream the same id as its EEG.
        found = [one for one in found if fold(one.type()) == fold(kind)] or found
    if len(found) > 1:
        listed = abridge(f"{tidy(one.name())} (id {tidy(one.source_id())})" for one in found)
        raise InputError(f"Several {kind} streams fit: {listed}. Choose one by its name or id.")
    others = abridge((f"{tidy(one.name())} ({tidy(one.type())})" for one in streams), 8)
    wanted = f"the stream {name}" if name else f"a stream of the type {kind}"
    advice = f"Found only: {others}." if others else "Start the LSL outlet of the device's program."
    return found, f"Waiting for {wanted}. {advice}"


def _is_successor(stream: Any, old: Any, lost_at: float) -> bool:
    """The same device, or a restart. A namesake that was running already is on another head."""
    if (stream.name(), stream.type(), stream.hostname()) != (
        old.name(),
        old.type(),
        old.hostname(),
    ):
        return False
    same_device = old.source_id() and stream.source_id() == old.source_id()
    return bool(same_device or stream.uid() == old.uid() or stream.created_at() > lost_at)


def _read(lsl: Any, inlet: Any) -> Iterator[Block | str | None]:
    description, factors = _describe(lsl, inlet.info(CONNECT))
    inlet.time_correction(CONNECT)  # the first estimate takes a while
    inlet.open_stream(CONNECT)
    heard, shift = lsl.local_clock(), None
    bursts: deque[float] = deque([0.0], maxlen=100)
    while (silence := lsl.local_clock() - heard) < _GIVE_UP or inlet.samples_available():
        values, times = inlet.pull_chunk(POLL, max_samples=4096, min_samples=1)
        known = np.isfinite(times)
        if not known.any():
            # A device that sends a second at a time is not lost in between.
            is_lost = silence > _SILENCE + min(max(bursts), _LONGEST_BURST)
            yield f"The stream {description.name} sends no samples." if is_lost else None
            continue
        heard, times = lsl.local_clock(), times[known] + inlet.time_correction(CONNECT)
        if first := shift is None:
            shift = heard - times[-1] if abs(heard - times[-1]) > OTHER_CLOCK else 0.0
        bursts.append(len(times) / (description.sfreq or math.inf))
        yield Block(
            description=description,
            values=values[known].T * factors[:, None],
            times=times + shift,
            first=first,
            by_arrival=bool(shift),
        )


def _describe(lsl: Any, info: Any) -> tuple[Description, np.ndarray]:
    name, count = tidy(info.name()), info.channel_count()
    if info.channel_format() == lsl.cf_string or not 1 <= count <= MAX_SIGNALS:
        raise InputError(
            f"The stream {name} must have 1 to {MAX_SIGNALS:,} channels of numbers. Choose another."
        )
    labels, units, factors = [], [], []
    channel = info.desc().child("channels").child("channel")
    for number in range(1, count + 1):
        labels.append(
            tidy(channel.child_value("label") or channel.child_value("name")) or f"{number}"
        )
        unit = tidy(channel.child_value("unit"))
        units.append(_UNITS.get(fold(unit).removesuffix("s"), unit))
        # BrainVision's connectors can send the amplifier's integers, with their worth in the unit.
        factor = channel.child_value("scaling_factor").strip()
        is_number = re.fullmatch(r"\d*\.?\d+([eE][-+]?\d{1,2})?", factor, re.ASCII)
        factors.append((float(factor) if is_number else 0) or 1.0)
        channel = channel.next_sibling("channel")
    description = Description(
        name=name, labels=tuple(labels), units=tuple(units), sfreq=info.nominal_srate()
    )
    return description, np.array(factors)
