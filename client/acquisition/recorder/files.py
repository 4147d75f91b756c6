"""A session's files in BIDS's layout. They are readable at every moment, so a crash keeps them.

BrainVision's format suits this: its samples only ever grow, and its header gives no length.
"""

import itertools
import json
import os
import re
from array import array
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from client.acquisition.lsl.headset import Headset, SignalWatch
from client.acquisition.lsl.inlet import Block
from client.acquisition.recorder.events import Cells, events_table
from client.acquisition.recorder.timeline import Timeline
from client.acquisition.stream import Marker
from client.dataset.discovery import HOME, is_bids
from client.eeg.channels import volts_per
from client.eeg.quality import merged
from fedeeg.atomic import write_atomically, write_unless_open
from fedeeg.errors import InputError, InUseError

FORMAT = 1
_UNITS = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}


@dataclass(frozen=True)
class Names:
    header: Path  # ROOT/sub-ID/eeg/sub-ID_task-NAME_run-N_eeg.vhdr

    def beside(self, ending: str) -> Path:
        return self.header.with_name(f"{self.header.name.rpartition('_')[0]}_{ending}")

    def aside(self, kind: str, ending: str) -> Path:
        """Under sourcedata or derivatives, where the site's reader does not look."""
        folder = self.header.absolute().parent
        if folder.name != "eeg" or not (subject := folder.parent).name.startswith("sub-"):
            return self.beside(ending)  # it was moved out of its data set
        return subject.parent / kind / subject.name / self.beside(ending).name


def data_set_in(folder: Path, subject: str) -> Path:
    """Where recordings go. A folder with other things in it does not become a BIDS data set."""
    if not re.fullmatch(r"[^\W_]{1,40}", subject):
        raise InputError(f"--subject {subject!r} must be 1 to 40 letters and digits, such as 007.")
    folder.mkdir(parents=True, exist_ok=True)
    is_empty = all(path.name.startswith(".") or path.name == HOME for path in folder.iterdir())
    root = folder if is_empty or is_bids(folder) else folder / "recorded"
    if not is_bids(root):
        root.mkdir(exist_ok=True)
        about = {"Name": folder.resolve().name, "BIDSVersion": "1.10.0"}
        write_atomically(root / "dataset_description.json", json.dumps(about).encode())
    if not os.access(root, os.W_OK):
        raise InputError(f"{root} cannot be written to. Choose another folder.")
    return root


class RecordingFiles:
    def __init__(self, root: Path, subject: str, task: str, headset: Headset) -> None:
        folder = root / f"sub-{subject}" / "eeg"
        folder.mkdir(parents=True, exist_ok=True)
        stems = (f"sub-{subject}_task-{task}_run-{n}_" for n in itertools.count(1))
        stem = next(stem for stem in stems if not any(folder.glob(f"{stem}*")))
        self.names, self._headset = Names(folder / f"{stem}eeg.vhdr"), headset
        self._task = task
        self._data = self.names.beside("eeg.eeg").open("xb")
        self._stamps, self._watch = array("d"), SignalWatch(headset)
        self._skips: list[int] = []
        self._connections: list[int] = []
        self._invented = np.empty((0, 2), np.int64)
        self.behind: dict[Path, Path] = {}  # files that another program has open, and their copies

    def append(self, block: Block) -> list[Marker]:
        """Returns the block's triggers. They stay in its channels, where the reader finds them."""
        first = len(self._stamps)
        if block.first:
            self._watch = SignalWatch(self._headset)
        with np.errstate(over="ignore"):
            self._data.write(block.values.T.astype("<f4").tobytes())
        self._data.flush()
        self._connections += [first] * (block.first or not first)
        self._stamps.extend(block.times)
        self._skips += [first + gap for gap in self._watch.gaps(block)]
        if len(invented := first + np.flatnonzero(self._headset.invented(block.values))):
            self._invented = merged(np.vstack([self._invented, invented[:, None] + [0, 1]]))
        return self._watch.triggers(block)

    def timeline(self) -> Timeline:
        return Timeline(np.array(self._stamps), self._headset.layout.sfreq, self._connections)

    def save(
        self, timeline: Timeline, rows: Iterable[Cells], facts: dict[str, Any], *, wait: bool = True
    ) -> None:
        """Whatever a file refers to is on the disk before it."""
        os.fsync(self._data.fileno())
        unknown = dict.fromkeys(("EEGReference", "PowerLineFrequency", "SoftwareFilters"), "n/a")
        about = {"TaskName": self._task, "SamplingFrequency": self._headset.layout.sfreq}
        about |= unknown | {"fedeeg": {"format": FORMAT, **facts}}
        self._write("eeg.vmrk", self._markers(timeline).encode(), wait)
        self._write("events.tsv", events_table(rows), wait)
        self._write("eeg.json", json.dumps(about, indent=1).encode(), wait)
        if not self.names.header.exists():
            self._write("eeg.vhdr", self._header().encode(), wait)

    def _write(self, ending: str, content: bytes, wait: bool) -> None:
        """While Excel has a file open, its content goes to a copy, and the recording goes on."""
        path, copy = self.names.beside(ending), self.names.aside("sourcedata", ending)
        if not write_unless_open(path, content):
            self.behind[path] = copy
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_unless_open(copy, content)
            if not wait:
                return
            try:
                write_atomically(path, content)
            except InUseError:
                return
        if self.behind.pop(path, None):
            with suppress(OSError):
                copy.unlink()

    def close(self) -> None:
        self._data.close()

    def _common(self, kind: str) -> list[str]:
        return [
            f"Brain Vision Data Exchange {kind} Version 1.0",
            "[Common Infos]",
            "Codepage=UTF-8",
            f"DataFile={self.names.beside('eeg.eeg').name}",
        ]

    def _header(self) -> str:
        stream = self._headset.description
        units = [_UNITS.get(volts_per(unit or "uV") or 0, unit) for unit in stream.units]
        channels = (
            ",".join(field.replace(",", r"\1") for field in (label, "", "1", unit))
            for label, unit in zip(stream.labels, units, strict=True)
        )
        lines = [
            *self._common("Header File"),
            f"MarkerFile={self.names.beside('eeg.vmrk').name}",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(units)}",
            f"SamplingInterval={1e6 / stream.sfreq!r}",
            "[Binary Infos]",
            "BinaryFormat=IEEE_FLOAT_32",
            "[Channel Infos]",
            *(f"Ch{n}={channel}" for n, channel in enumerate(channels, 1)),
        ]
        return "\n".join(lines) + "\n"

    def _markers(self, timeline: Timeline) -> str:
        gaps = {0, *timeline.gaps, *self._skips}
        marks = [f"New Segment,,{gap + 1},1,0" for gap in sorted(gaps)]
        marks += [f"Bad Interval,interpolated,{a + 1},{b - a},0" for a, b in self._invented]
        numbered = (f"Mk{n}={mark}" for n, mark in enumerate(marks, 1))
        return "\n".join([*self._common("Marker File,"), "[Marker Infos]", *numbered]) + "\n"
