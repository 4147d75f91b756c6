"""The signals beside the EEG: clock, counter, contact quality and markers.

Emotiv writes the same ones to CSV, EDF and BDF, under slightly different names. Streams have them
too, and are read by the same names.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from client.eeg.formats import clock as clocks
from client.eeg.formats.companions import add_companions
from client.eeg.formats.source import CHUNK_VALUES, Source, warn
from client.eeg.marks import BREAK, INTERPOLATED, NO_CONTACT, Mark

Run = tuple[int, int, float]  # start, stop and the value in between

COUNTERS = ("counter", "samplecounter")
IDLE = ("0", "-1")  # the codes of a trigger at rest
# Brain Products' connectors send -1 for as long as the trigger lines do not change.
_CONNECTOR_TRIGGERS = ("triggerstream", "devicetrigger", "stetriggerin")
# In these 0 means no marker. In a state it is a value like any other.
_TRIGGERS = re.compile(
    r"(marker|event|stim|annotation)s?\d*|status|sti(014|101)|markerhardware|eventsmarkers"
    r"|(pol)?(trig|trigger|trg)s?(event|channel|in|code)?\d*|hardwaremarker|"
    + "|".join(_CONNECTOR_TRIGGERS)
)
_STATES = re.compile(r"label|class|condition|state")
_EMOTIV = ("markerindex", "markervalueint", "interpolated")
_STUCK = 32767  # what EmotivPRO writes for a value that is no 16-bit integer
_LONGEST_PULSE = 0.25  # seconds; a trigger held for longer has a duration
_RESTING = 0.8  # of the samples; a -1 that fills fewer may be a class, as in codes of 1 and -1


def role(name: str) -> str:
    """`EEG.MarkerHardware` and `MARKER_HARDWARE` both give `markerhardware`."""
    return re.sub(r"[\W_]", "", name.lower()).removeprefix("eeg")


def is_trigger(name: str) -> bool:
    return bool(_TRIGGERS.fullmatch(role(name)))


def is_marker(name: str) -> bool:
    return is_trigger(name) or bool(_STATES.fullmatch(role(name)))


def code_of(name: str, value: float) -> str:
    """A code is whole, but a signal's scale can leave it a little off."""
    # Above its 16 trigger lines, BioSemi's Status holds the amplifier's own flags.
    return str(round(value) & 0xFFFF if role(name) == "status" else round(value))


def is_device_signal(name: str) -> bool:
    known = (*_EMOTIV, *COUNTERS, "timestamps", "timestampms")
    return role(name) in known or role(name).startswith("cq") or is_marker(name)


def is_motion_export(names: Sequence[str]) -> bool:
    roles = {role(name).removeprefix("mot") for name in names}
    return "countermems" in roles and "counter" not in roles


def _chunks(source: Source, picks: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    size = CHUNK_VALUES // len(source.names)
    for start in range(0, source.n_times if picks else 0, size):
        yield start, source.read(picks, start, min(start + size, source.n_times))


def whole_signal(source: Source, *roles: str) -> np.ndarray | None:
    picks = [index for index, name in enumerate(source.names) if role(name) in roles][:1]
    return np.concatenate([data[0] for _, data in _chunks(source, picks)]) if picks else None


def read_clock(source: Source) -> np.ndarray | None:
    """Seconds, from Emotiv's pair of TIME_STAMP signals."""
    if (milliseconds := whole_signal(source, "timestampms")) is None:
        return None
    if (seconds := whole_signal(source, "timestamps")) is None:
        return None
    times = seconds.round() + milliseconds / 1000
    return times if np.isfinite(times).all() else None


def _runs(source: Source, picks: list[int]) -> dict[int, list[Run]]:
    """Each signal as stretches of one value, in a single pass. Blank is NaN's own value, -inf."""
    changes: dict[int, list[tuple[int, float]]] = {pick: [] for pick in picks}
    for start, data in _chunks(source, picks):
        for found, row in zip(
            changes.values(), np.nan_to_num(data.round(2), nan=-np.inf), strict=True
        ):
            new = np.flatnonzero(row != np.r_[found[-1][1] if found else np.nan, row[:-1]])
            found += zip((start + new).tolist(), row[new].tolist(), strict=True)
    return {
        pick: [
            (start, stop, value)
            for (start, value), (stop, _) in zip(
                found, [*found[1:], (source.n_times, 0)], strict=True
            )
            if abs(value) < 1e30
        ]
        for pick, found in changes.items()
    }


def add_device_marks(
    path: Path,
    source: Source,
    clock: np.ndarray | None,
    *,
    words: Mapping[float, str] | None = None,
    started: datetime | None = None,
) -> None:
    """Add the breaks, faults and markers that the device's own signals tell of to `source`.

    `clock` gives each sample's time, (n_times,) in seconds. In a text file, marker signals hold
    keys of `words`.
    """
    roles = [role(name) for name in source.names]
    wanted = [n for n, r in enumerate(roles) if r in _EMOTIV or r.startswith("cq") or is_marker(r)]
    if noisy := [n for n in wanted if words is None and _is_noise(source, n)]:
        warn(f"{source.names[noisy[0]]} changes all the time, so it was not read as markers.")
    runs = _runs(source, [n for n in wanted if n not in noisy])
    by_role = {roles[pick]: found for pick, found in runs.items()}

    gaps = set() if clock is None else set(clocks.time_gaps(clock))
    if (counter := whole_signal(source, *COUNTERS)) is not None:
        gaps.update(clocks.counter_gaps(counter))
    marks = [Mark(gap, 0, BREAK) for gap in gaps]
    marks += [
        Mark(a, b - a, INTERPOLATED) for a, b, v in by_role.get("interpolated", []) if v >= 0.5
    ]
    for pick, (name, own) in enumerate(zip(source.names, roles, strict=True)):
        # One TestBench version spells CQ_O1 with a zero.
        quality = by_role.get(f"cq{own}", by_role.get(f"cq{own.replace('o', '0')}", []))
        marks += [Mark(a, b - a, NO_CONTACT, channel=name) for a, b, v in quality if v < 0.5]
        if is_marker(own) and pick in runs:
            marks += _plain_markers(own, runs[pick], words, source.sfreq, source.n_times)
    indexed = _indexed_markers(by_role.get("markerindex", []), by_role.get("markervalueint", []))
    source.marks += marks
    add_companions(path, source, indexed, clock, started)


def _is_noise(source: Source, pick: int) -> bool:
    """Whether a trigger is an analogue input, or one that was left open."""
    if not is_marker(source.names[pick]) or role(source.names[pick]) == "status":
        return False
    start = source.read([pick], 0, min(source.n_times, 2000))[0].round()
    return is_restless(int((abs(np.diff(start)) > 0).sum()), len(start))


def is_restless(changes: int, n_times: int) -> bool:
    """Whether a signal changes too often to hold codes."""
    return n_times > 100 and changes > n_times / 2


def _plain_markers(
    name: str, runs: list[Run], words: Mapping[float, str] | None, sfreq: float, n_times: int
) -> list[Mark]:
    merged: list[tuple[int, int, str]] = []
    for start, stop, value in runs:
        label = code_of(name, value) if words is None else words[value]
        if merged and merged[-1][1:] == (start, label):
            start = merged.pop()[0]
        merged.append((start, stop, label))
    resting = sum(stop - start for start, stop, label in merged if label == "-1")
    rests = name in _CONNECTOR_TRIGGERS or resting > _RESTING * n_times
    idle = () if _STATES.fullmatch(name) else IDLE if rests else ("0",)
    return [
        Mark(start, stop - start if stop - start > _LONGEST_PULSE * sfreq else 0, label)
        for start, stop, label in merged
        if label not in idle
    ]


def _indexed_markers(indices: list[Run], values: list[Run]) -> list[tuple[int, Mark]]:
    """EmotivPRO's markers with their numbers. A negative number ends the interval that has it."""
    value_starts = [start for start, _, _ in values]
    markers: list[tuple[int, Mark]] = []
    latest: dict[int, int] = {}
    for start, _, signed in indices:
        index = round(signed)
        if index > 0:
            at = int(np.searchsorted(value_starts, start, side="right")) - 1
            value = round(values[at][2]) if at >= 0 and start < values[at][1] else _STUCK
            latest[index] = len(markers)
            markers.append((index, Mark(start, 0, "marker" if value == _STUCK else str(value))))
        elif -index in latest:
            position = latest.pop(-index)
            opened = markers[position][1]
            markers[position] = -index, Mark(opened.start, start - opened.start, opened.label)
    return markers
