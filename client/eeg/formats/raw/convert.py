"""A `Source` as an `mne.io.Raw`: standard names, true types, volts, and read only on demand.

The Raw is built from nothing but signals and marks, so no header's name, serial number or date
can travel with it.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from client.eeg import channels
from client.eeg.formats.raw.bipolar import without_pairs
from client.eeg.formats.raw.electrodes import identify
from client.eeg.formats.raw.redaction import without_names
from client.eeg.formats.source import Hints, Read, Source, blamed_on, check_size, warn
from client.eeg.marks import BREAK, Mark, to_annotations
from fedeeg.text import tidy


class LazyRaw(mne.io.BaseRaw):
    families: Sequence[str] = ()  # of the files that its header points to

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


def to_raw(path: Path, source: Source, hints: Hints) -> LazyRaw:
    check_size(path, n_signals=len(source.names), sfreq=source.sfreq, n_times=source.n_times)
    hints = replace(hints, channels={**source.renames, **hints.channels})
    source, hints = without_pairs(path, source, hints)
    names, kinds = identify(path, source, hints)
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
    marks = without_names(_inside(marks, source.n_times), source.personal)
    raw.set_annotations(to_annotations(marks, source.sfreq), verbose="error")
    raw.info["bads"] = [name for bad in source.bads if (name := new_name.get(bad))]
    return raw


def _inside(marks: list[Mark], n_times: int) -> list[Mark]:
    inside = [m for m in marks if m.start < n_times and (m.start >= 0 or m.start + m.length > 0)]
    if lost := sum(mark.is_event for mark in marks) - sum(mark.is_event for mark in inside):
        warn(f"Markers outside the recording were left out: {lost}. Was it cut short?")
    return [
        replace(
            mark,
            start=max(mark.start, 0),
            length=max(min(mark.start + mark.length, n_times) - max(mark.start, 0), 0),
            label=BREAK
            if mark.is_break
            else "".join(map(_visible, mark.label.strip().strip("\0"))).strip(),
            value=tidy(mark.value),
        )
        for mark in inside
        if not (mark.is_break and mark.start <= 0)
    ]


def _visible(sign: str) -> str:
    """A control code is spelt out, since it may be all that tells two markers apart."""
    if sign.isprintable() or sign.isspace():
        return " " if sign.isspace() else sign
    return f"\\x{ord(sign):02x}" if sign < "\xa0" else ""
