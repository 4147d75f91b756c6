"""The files that Emotiv writes beside a recording: markers in CSV or JSON, and a Flex's wiring."""

import json
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from client.eeg.formats import clock as clocks
from client.eeg.formats.copies import choose_copy, files_beside, original_name
from client.eeg.formats.source import Source, blamed_on, personal_in, read_small_text, warn
from client.eeg.formats.table import read_table
from client.eeg.marks import Mark
from fedeeg.text import fold

_STREAMS = re.compile(r"(\.(md|pm|bp|mc|fe))*\.(csv|tsv|txt|edf|bdf)(\.gz)?$")
_COMPANION = re.compile(r"(_intervalmarkers?\.csv|([._]?(cortex\.)?markers?)?\.json)$")
_COLUMNS = {
    name: (name,)
    for name in ("latency", "duration", "type", "marker value", "timestamp", "marker id")
}
_SAME_MARKER = 0.1  # seconds


@dataclass(frozen=True, kw_only=True)
class _Marker:
    label: str
    value: str
    index: int | None
    duration: float
    epoch: float | None  # seconds since 1970
    latency: float | None = None  # seconds since the first sample
    utc_offset: float = 0


def _key(name: str) -> str:
    return fold(name.replace("+", " "))  # a download turns the time zone's + into a space


def shared_stem(name: str) -> str:
    """What a recording's name has in common with its companions'."""
    return _STREAMS.sub("", _COMPANION.sub(".csv", _key(original_name(name))))


def companions_of(path: Path) -> list[Path]:
    """One copy of each, the CSV first."""
    stem, copies = shared_stem(path.name), defaultdict(list)
    for other in files_beside(path, lambda name: _COMPANION.search(name.lower())):
        if shared_stem(other.name) == stem:
            copies[_key(original_name(other.name))].append(other)
    chosen = [
        # Beside the recording's own JSON, a numbered one is another's, and needs no remark.
        copy
        for files in copies.values()
        if (copy := choose_copy(path, files, quiet=not _is_csv(files[0])))
    ]
    return sorted(chosen, key=lambda file: not _is_csv(file))


def _is_csv(path: Path) -> bool:
    return original_name(path.name).lower().endswith(".csv")


def add_companions(
    path: Path,
    source: Source,
    indexed: list[tuple[int, Mark]],
    clock: np.ndarray | None,
    started: datetime | None,
) -> None:
    """Add the `indexed` markers of the signals, under the names that companion files give them.

    `clock` gives each sample's time, (n_times,) in seconds.
    """
    lists = []
    for companion in companions_of(path):
        if _is_csv(companion):
            lists.append(_from_csv(companion))
            continue
        with blamed_on(companion, "it is not the JSON that Emotiv writes"):
            document = json.loads(text := read_small_text(companion))
            source.personal += personal_in(text)
            source.renames |= _wiring(document)
            lists.append(_from_json(document))
    marks: list[Mark] = []
    if any(lists):
        everyone = [marker for found in lists for marker in found]
        exact = clock is not None and not clocks.is_coarse(clock)
        if clock is None:
            elapsed = np.arange(source.n_times) / source.sfreq
        else:
            elapsed = np.maximum.accumulate(
                clock - clock[0] if exact else clocks.refined(clock, source.sfreq)
            )
        first = float(clock[0]) if clock is not None and clock[0] > 1e9 else None
        origin = (first if exact else None) or _origin(everyone, indexed, elapsed, started) or first
        # Without a fine clock, the signal's own marker of the same number is the better witness.
        anchors = {} if exact else _by_number(indexed)
        for found in lists:
            known, numbers = list(marks), Counter(marker.index for marker in found)
            for marker in found:
                anchor = anchors.get(marker.index) if numbers[marker.index] == 1 else None
                mark = _place(marker, origin, elapsed, source.sfreq, anchor)
                if mark and _unknown(
                    [mark], [m for m in known if m.label == mark.label], source.sfreq
                ):
                    marks.append(mark)
    unnamed = _unknown([mark for _, mark in indexed], marks, source.sfreq)
    if any(mark.label == "marker" for mark in unnamed):
        warn("Some markers have no value. Keep Emotiv's marker CSV or JSON beside the recording.")
    source.marks += marks + unnamed


def _by_number(indexed: list[tuple[int, Mark]]) -> dict[int | None, int]:
    counts = Counter(index for index, _ in indexed)
    return {index: mark.start for index, mark in indexed if counts[index] == 1}


def _unknown(marks: list[Mark], known: list[Mark], sfreq: float) -> list[Mark]:
    starts = np.array([mark.start for mark in known])
    return [mark for mark in marks if not (abs(starts - mark.start) <= _SAME_MARKER * sfreq).any()]


def _from_csv(path: Path) -> list[_Marker]:
    return [
        _Marker(
            label=row.text("type"),
            value=row.text("marker value"),
            index=int(own) if re.fullmatch(r"\d{1,18}", own := row.text("marker id")) else None,
            duration=row.number("duration") or 0,
            epoch=row.number("timestamp"),
            latency=row.number("latency"),
        )
        for row in read_table(path, _COLUMNS, required=("latency", "type"), decimals=True)
    ]


def _from_json(document: Any) -> list[_Marker]:
    entries = (
        document.get("Markers") or document.get("markers") if isinstance(document, dict) else []
    )
    markers = []
    for entry in entries or []:
        start = datetime.fromisoformat(entry["startDatetime"])
        end = datetime.fromisoformat(entry.get("endDatetime") or entry["startDatetime"])
        offset = start.astimezone(start.tzinfo).utcoffset()
        markers.append(
            _Marker(
                label=str(entry.get("label") or ""),
                value=str(entry.get("value", "")),
                index=entry["index"] if isinstance(entry.get("index"), int) else None,
                duration=max((end - start).total_seconds(), 0),
                epoch=start.timestamp(),
                utc_offset=offset.total_seconds() if offset else 0,
            )
        )
    return markers


def _wiring(document: Any) -> dict[str, str]:
    """A Flex's `mappings` from wire to electrode, however deep it lies."""
    if isinstance(document, dict):
        wires = {
            k: v for k, v in document.items() if re.fullmatch("[LR][A-Q]", k) and isinstance(v, str)
        }
        return wires or _wiring(list(document.values()))
    return next(filter(None, map(_wiring, document)), {}) if isinstance(document, list) else {}


def _origin(
    markers: list[_Marker],
    indexed: list[tuple[int, Mark]],
    elapsed: np.ndarray,
    started: datetime | None,
) -> float | None:
    """The first sample's time since 1970. EDF and TestBench only count from their own start.

    `elapsed` is (n_times,), in seconds since the first sample. The result is in seconds too.
    """
    starts = _by_number(indexed)
    origins = []
    for marker in markers:
        if marker.epoch is not None and marker.latency is not None:
            origins.append(marker.epoch - marker.latency)
        elif marker.epoch is not None and marker.index in starts:
            origins.append(marker.epoch - elapsed[starts[marker.index]])
    if origins:
        return float(np.median(origins))
    if started is None:
        return None
    warn("Markers were placed by the header's start time, so they can be up to a second late.")
    return (started - datetime(1970, 1, 1)).total_seconds() - markers[0].utc_offset


def _place(
    marker: _Marker, origin: float | None, elapsed: np.ndarray, sfreq: float, anchor: int | None
) -> Mark | None:
    """By the recording's own clock, which drifts from the nominal rate and runs on through gaps.

    `elapsed` is (n_times,), in seconds since the first sample. `anchor` is a sample's index.
    """
    onset = marker.latency
    if marker.epoch is not None and origin is not None:
        # The latency says the same, and survives a spreadsheet that rounds the timestamps.
        rounded = onset is not None and marker.epoch.is_integer()
        onset = onset if rounded else marker.epoch - origin
    if anchor is not None:
        onset = elapsed[anchor]
    if onset is None:
        warn(
            "Markers in a companion file were left out: the recording has no timestamps by which "
            "to place them."
        )
        return None

    def sample(seconds: float) -> int:
        if seconds < -_SAME_MARKER:
            return -1
        return int(np.searchsorted(elapsed, seconds - 0.5 / sfreq))

    start, stop = sample(onset), sample(onset + max(marker.duration, 0))
    return Mark(start, stop - start, marker.label or marker.value, marker.value)
