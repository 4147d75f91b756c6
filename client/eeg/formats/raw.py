"""A `Source` as an `mne.io.Raw`: standard names, true types, volts, and read only on demand.

The Raw is built from nothing but signals and marks, so no header's name, serial number or date
can travel with it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from client.eeg import channels
from client.eeg.formats.source import Hints, Read, Source, blamed_on, check_size, warn
from client.eeg.marks import Mark, to_annotations
from fedeeg.errors import abridge
from fedeeg.text import fold, tidy


class LazyRaw(mne.io.BaseRaw):
    def __init__(self, info: mne.Info, n_times: int, read: Read) -> None:
        extras = [{"read": read, "n_signals": info["nchan"]}]
        super().__init__(info, last_samps=[n_times - 1], raw_extras=extras, verbose="error")

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """Fill `data` (n_picked, stop − start) with those samples, as MNE asks. EEG is in volts."""
        extras = self._raw_extras[fi]
        block = extras["read"](np.arange(extras["n_signals"])[idx].tolist(), int(start), int(stop))
        data[:] = block if mult is None else mult @ block


def to_raw(path: Path, source: Source, hints: Hints) -> mne.io.BaseRaw:
    check_size(path, n_signals=len(source.names), sfreq=source.sfreq, n_times=source.n_times)
    names, kinds = _identify(source, hints)
    scales = np.array([
        1.0 if kind == "misc" else channels.volts_per(hints.unit or unit or "uV") or 1.0
        for kind, unit in zip(kinds, source.units, strict=True)
    ])  # fmt: skip

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        with blamed_on(path, "its samples cannot be read"):
            return source.read(picks, start, stop) * scales[list(picks), None]

    raw = LazyRaw(
        mne.create_info(names, source.sfreq, kinds, verbose="error"), source.n_times, read
    )
    new_name = dict(zip(source.names[::-1], names[::-1], strict=True)) | {"": ""}
    marks = [replace(m, channel=new_name[m.channel]) for m in source.marks if m.channel in new_name]
    raw.set_annotations(
        to_annotations(_inside(marks, source.n_times), source.sfreq), verbose="error"
    )
    raw.info["bads"] = [name for bad in source.bads if (name := new_name.get(bad))]
    return raw


def _distinct(names: Sequence[str]) -> list[str]:
    """A second `Cz` becomes `Cz#2`."""
    seen: Counter[str] = Counter()
    result: list[str] = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return result if len(set(result)) == len(result) else _distinct(result)


def _identify(source: Source, hints: Hints) -> tuple[list[str], list[str]]:
    written = _distinct([tidy(name) or str(n) for n, name in enumerate(source.names, 1)])
    given = {fold(old): new for old, new in (*source.renames.items(), *hints.channels.items())}
    places = channels.electrodes(source.names)
    names: list[str] = []
    kinds: list[str] = []
    unplaced, repeated = [], []
    for name, original, unit, place in zip(
        written, source.names, source.units, places, strict=True
    ):
        meant = given.get(fold(name), given.get(fold(name).removeprefix("eeg.")))
        kind = channels.other_kind(name if meant is None else meant)
        if meant is not None:
            place = channels.electrode(meant)
        elif original in source.kinds:
            place, kind = None, source.kinds[original]
        elif place is None and channels.is_unplaced(name):
            unplaced.append(name)
        if place and not channels.volts_per(hints.unit or unit or "uV"):
            warn(f"{name} is not EEG, because its unit, {tidy(unit)!r}, is not a voltage.")
            place = None
        if place and (place, "eeg") in zip(names, kinds, strict=True):
            repeated.append(name)
            place = None
        names.append(place or name)
        kinds.append("eeg" if place else kind)
    if repeated:
        warn(
            f"An electrode appears twice. The first is used, and {abridge(repeated)} is not. "
            "To change that, rename them under [channels] in site.toml."
        )
    if unplaced:
        warn(
            f"The names {abridge(unplaced, 8)} give no place on the head, so these channels "
            "are not used. Name their electrodes under [channels] in site.toml."
        )
    order = sorted(range(len(names)), key=lambda index: kinds[index] != "eeg")  # EEG keeps its name
    unique = dict(zip(order, _distinct([names[index] for index in order]), strict=True))
    return [unique[index] for index in range(len(names))], kinds


def _inside(marks: list[Mark], n_times: int) -> list[Mark]:
    inside = [m for m in marks if m.start < n_times and (m.start >= 0 or m.start + m.length > 0)]
    if lost := sum(mark.is_event for mark in marks) - sum(mark.is_event for mark in inside):
        warn(f"Markers outside the recording were left out: {lost}. Was it cut short?")
    return [
        replace(
            mark,
            start=max(mark.start, 0),
            length=max(min(mark.start + mark.length, n_times) - max(mark.start, 0), 0),
            label="".join(filter(str.isprintable, mark.label)).strip(),
            value=tidy(mark.value),
        )
        for mark in inside
        if not (mark.is_break and mark.start <= 0)
    ]
