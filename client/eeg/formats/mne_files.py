"""The formats that MNE reads for us: FIF, EEGLAB, Nihon Kohden, Persyst, Nicolet, GDF and CNT."""

import gzip
import io
import itertools
import re
import struct
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from client.eeg.formats.matrices import require_sound_mat
from client.eeg.formats.signals import add_device_marks
from client.eeg.formats.source import (
    Hints,
    NotARecording,
    Source,
    blamed_on,
    check_size,
    header_text,
    read_small,
    sibling,
    warn,
)
from client.eeg.marks import BREAK, Mark, marks_of
from fedeeg.errors import InputError

_EEGLAB_BOUNDARY = "-99"  # where the events' types are numbers
_NIHON_KOHDEN = re.compile(rb"(EEG-\d{4}|QI-403A|DAE-2100D)[A-Z ]* V\d\d\.\d\d")
_PERSONAL = ("his_id", "id", "first_name", "middle_name", "last_name")


def read_fif(path: Path, hints: Hints) -> Source:
    with blamed_on(path, "it is not a continuous FIF recording"):
        _require_no_loop(path)
        raw = mne.io.read_raw_fif(path, verbose="error")
        return in_volts(path, raw)


def in_volts(path: Path, raw: mne.io.BaseRaw) -> Source:
    """Of a recording that MNE made itself, so that its channel types are meant."""
    return _source(path, raw, unit="V", scale=1, is_typed=True)


def read_eeglab(path: Path, hints: Hints) -> Source:
    with blamed_on(path, "it is not a continuous EEGLAB recording, or its .fdt file is missing"):
        require_sound_mat(path)
        raw = mne.io.read_raw_eeglab(path, verbose="error")
        codes = {text: re.sub(r"^(-?\d+)\.0$", r"\1", text) for text in raw.annotations.description}
        raw.annotations.rename(
            {text: BREAK if code == _EEGLAB_BOUNDARY else code for text, code in codes.items()}
        )
        return _source(path, raw, is_typed=True)


def is_nihon_kohden(path: Path) -> bool:
    """BrainVision's data files end in .eeg too."""
    with path.open("rb") as file:
        return bool(_NIHON_KOHDEN.match(file.read(16)))


def read_nihon_kohden(path: Path, hints: Hints) -> Source:
    for ending, holds in (
        (".21E", "The usual electrodes were assumed"),
        (".LOG", "It has no markers"),
    ):
        if not path.with_suffix(ending).exists():
            if other := sibling(path, path.stem + ending):  # MNE would pass over it in silence
                raise InputError(
                    f"{other} cannot be read under that name. Rename it to {path.stem}{ending}."
                )
            warn(f"{path.stem}{ending} is missing. {holds}.")
    with blamed_on(path, "it is not a Nihon Kohden recording that MNE reads, so export it as EDF"):
        source = _source(path, mne.io.read_raw_nihon(path, encoding="latin-1", verbose="error"))
    source.marks = [replace(m, label=header_text(m.label.encode("latin-1"))) for m in source.marks]
    if patient := sibling(path, f"{path.stem}.PNT"):
        fields = read_small(patient)[0x604:0x642]  # the id and the name
        source.personal += map(header_text, fields.split(b"\0"))
    within, edges = source.read, sorted({mark.start for mark in source.marks if mark.is_break})

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        """MNE misreads a stretch that runs from one block of the file into the next."""
        cuts = [start, *(edge for edge in edges if start < edge < stop), stop]
        return np.hstack([within(picks, *part) for part in itertools.pairwise(cuts)])

    return replace(source, read=read)


def read_persyst(path: Path, hints: Hints) -> Source:
    layout = read_small(path).decode("latin-1")
    if "[fileinfo]" not in layout.lower():
        raise NotARecording(f"{path} is not a Persyst layout.")
    with (
        blamed_on(path, "its .dat file is missing, or MNE cannot read its layout"),
        redirect_stdout(io.StringIO()),  # MNE prints a line about an odd date of birth
    ):
        source = _source(path, mne.io.read_raw_persyst(path, verbose="error"))
        # MNE passes over the section that tells of pauses: each line has a sample and its second.
        section = layout.lower().partition("[sampletimes]")[2].partition("[")[0]
        times = [(int(n), float(s)) for n, s in re.findall(r"(\d+) *= *([\d.]+)", section)]
    for (before, earlier), (sample, seconds) in itertools.pairwise(times):
        if abs((seconds - earlier) - (sample - before) / source.sfreq) > 0.05:
            source.marks.append(Mark(sample, 0, BREAK))
    return source


def read_nicolet(path: Path, hints: Hints) -> Source:
    if not sibling(path, f"{path.stem}.head"):
        raise NotARecording(f"{path} is not a Nicolet recording, or lacks {path.stem}.head.")
    with (
        blamed_on(path, "it is not a Nicolet recording that MNE reads"),
        mne.use_log_level("error"),
    ):
        return _source(path, mne.io.read_raw_nicolet(path, "eeg", verbose="error"))


def read_gdf(path: Path, hints: Hints) -> Source:
    with blamed_on(path, "it is not a GDF recording that MNE reads"):
        with path.open("rb") as file:  # MNE would go through a billion signals, if told of them
            head = file.read(256)
        count = head[252:256] if float(head[4:8]) < 1.9 else head[252:254]
        check_size(path, n_signals=int.from_bytes(count, "little"))
        return _source(path, mne.io.read_raw_gdf(path, stim_channel=None, verbose="error"))


def read_cnt(path: Path, hints: Hints) -> Source:
    with path.open("rb") as file:
        if file.read(4) in (b"RIFF", b"RF64"):
            raise NotARecording(f"{path} is ANT Neuro's CNT, not Neuroscan's. Export it as EDF.")
    with blamed_on(path, "it is not a Neuroscan recording that MNE reads"):
        return _source(path, mne.io.read_raw_cnt(path, verbose="error"))


def _require_no_loop(path: Path) -> None:
    """MNE follows a FIF file's chain of tags for ever if damage has bent it into a circle."""
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        seen = set()
        while (position := file.tell()) not in seen:
            seen.add(position)
            if len(tag := file.read(16)) < 16:
                return
            _, _, size, following = struct.unpack(">iiii", tag)
            if following < 0:
                return
            file.seek(following or position + 16 + size)
    raise ValueError("The tags form a loop.")


def _source(
    path: Path, raw: mne.io.BaseRaw, *, unit: str = "uV", scale: float = 1e6, is_typed: bool = False
) -> Source:
    """Unless the file `is_typed`, MNE's channel types are guesses, and our names decide."""
    check_size(path, n_signals=len(raw.ch_names), sfreq=raw.info["sfreq"], n_times=raw.n_times)
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True)) if is_typed else {}
    person = raw.info["subject_info"] or {}
    source = Source(
        names=raw.ch_names,
        units=[unit] * len(raw.ch_names),
        sfreq=raw.info["sfreq"],
        n_times=int(raw.n_times),
        read=lambda picks, start, stop: raw.get_data(picks, start, stop, verbose="error") * scale,
        # Some formats give an instant the length of one sample.
        marks=[replace(m, length=0) if m.is_event and m.length == 1 else m for m in marks_of(raw)],
        kinds={
            n: k if k in ("eog", "ecg", "emg") else "misc" for n, k in kinds.items() if k != "eeg"
        },
        bads=raw.info["bads"],
        personal=[str(person[key]) for key in _PERSONAL if key in person],
        pointers=[Path(file).name for file in raw.filenames if file],
    )
    add_device_marks(path, source, None)
    return source
