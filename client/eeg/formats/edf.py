"""EDF and BDF through MNE, with the checks that it leaves out."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import mne
import numpy as np

from client.eeg import channels
from client.eeg.formats.signals import add_device_marks, is_marker, is_motion_export, read_clock
from client.eeg.formats.source import Hints, NotARecording, Source, blamed_on, check_size, warn
from client.eeg.marks import BREAK, Mark, marks_of
from fedeeg.errors import InputError, abridge

_BLOCK = 256  # bytes of header for the file, and again for each signal
_MNE_SCALES = {"µV": 1e-6, "\x83ÊV": 1e-6, "uV": 1e-6, "mV": 1e-3}  # it takes all else for volts
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")


@dataclass(frozen=True, kw_only=True)
class _Header:
    names: list[str]
    units: list[str]
    counts: list[int]  # samples in a record
    sample_bytes: int
    n_records: int
    record_seconds: float
    discontinuous: bool
    started: datetime | None


def read_edf(path: Path, hints: Hints) -> Source:
    header = _header(path)
    signals = [n for n, name in enumerate(header.names) if name not in _ANNOTATIONS]
    names = [name.split("\0")[0].strip() for name in header.names]
    if not signals or is_motion_export(names):
        raise NotARecording(f"{path} holds motion data or annotations, and no EEG.")
    # MNE would resample everything to the fastest signal, so only those at the EEG's rate are kept.
    eeg = [n for n in signals if channels.electrode(names[n])]
    [(count, _)] = Counter(header.counts[n] for n in eeg or signals).most_common(1)
    others = {header.names[n] for n in signals if header.counts[n] != count}
    if lost := [
        names[n] for n in signals if header.names[n] in others and (n in eeg or is_marker(names[n]))
    ]:
        warn(f"{abridge(lost)} was left out: its sampling rate is not that of the EEG.")
    kept = [n for n in signals if header.names[n] not in others]
    sfreq, n_times = count / header.record_seconds, count * header.n_records
    check_size(path, n_signals=len(kept), sfreq=sfreq, n_times=n_times)
    with blamed_on(path, "its header or annotations cannot be read"):
        raw = _open(path, header, exclude=sorted(others))
        if (len(raw.ch_names), raw.n_times) != (len(kept), n_times):
            raise InputError(f"{path} is longer than its header says. Export it again.")
        marks = _marks(path, header, raw, count)
    is_trigger = np.array(raw.get_channel_types()) == "stim"
    scales = np.where(is_trigger, 1, [_MNE_SCALES.get(header.units[n], 1) for n in kept])
    source = Source(
        names=[names[n] for n in kept],
        units=[_unit(header.units[n]) for n in kept],
        sfreq=sfreq,
        n_times=n_times,
        read=lambda picks, start, stop: (
            raw.get_data(picks, start, stop) / scales[list(picks), None]
        ),
        marks=marks,
    )
    with blamed_on(path, "its samples cannot be read"):
        clock = read_clock(source)
    add_device_marks(path, source, clock, started=header.started)
    return source


def _unit(written: str) -> str:
    """The field is ASCII by the standard, so µ arrives in many encodings."""
    unit = written.split("\0")[0].strip()
    return "uV" if re.fullmatch(r"[^\x00-\x7f]{1,2}V|\?V|emotiv", unit, re.IGNORECASE) else unit


def _open(path: Path, header: _Header, exclude: list[str]) -> mne.io.BaseRaw:
    read = mne.io.read_raw_bdf if header.sample_bytes == 3 else mne.io.read_raw_edf
    with suppress(Exception):  # annotations are UTF-8 by the standard, and Latin-1 in many files
        return read(path, exclude=exclude, verbose="error")
    return read(path, exclude=exclude, encoding="latin1", verbose="error")


def _header(path: Path) -> _Header:
    with path.open("rb") as file:
        fixed = file.read(_BLOCK).decode("latin-1").replace("\0", " ")
        try:
            n_records, n = int(fixed[236:244]), int(fixed[252:256])
            record_seconds = float(fixed[244:252])
            check_size(path, n_signals=n)
            table = file.read(_BLOCK * n)
            names, units, counts = (
                [table[at * n + k * width :][:width].strip().decode("latin-1") for k in range(n)]
                for at, width in ((0, 16), (96, 8), (216, 8))
            )
            per_record = [int(count.strip("\0")) for count in counts]
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"{path} is truncated or is not an EDF file: its header is cut. Copy it again."
            ) from None
    sample_bytes = 3 if fixed.startswith("\xff") else 2
    if (sample_bytes == 3) != (path.suffix.lower() == ".bdf"):
        ending = ".bdf" if sample_bytes == 3 else ".edf"
        raise InputError(f"{path} has the header of a {ending} file. Give it that ending.")
    if min(per_record) < 1 or not (record_seconds > 0 or set(names) <= set(_ANNOTATIONS)):
        raise InputError(f"{path} is damaged: its header gives records no length. Copy it again.")
    size, record_bytes = path.stat().st_size, sample_bytes * sum(per_record)
    expected = _BLOCK * (n + 1) + max(n_records, 0) * record_bytes
    if size < expected:  # MNE would only warn, and read what is left
        raise InputError(
            f"{path} is truncated: it has {size:,} of the {expected:,} bytes that its header "
            "announces. Copy the file again."
        )
    found = (size - _BLOCK * (n + 1)) // record_bytes
    if found != n_records:
        warn("The header does not count all the data, as when a recorder is not stopped properly.")
    started = None
    with suppress(ValueError):
        started = datetime.strptime(fixed[168:184], "%d.%m.%y%H.%M.%S")
    return _Header(
        names=names,
        units=units,
        counts=per_record,
        sample_bytes=sample_bytes,
        n_records=found,
        record_seconds=record_seconds,
        discontinuous=fixed[192:197] in ("EDF+D", "BDF+D"),
        started=started,
    )


def _marks(path: Path, header: _Header, raw: mne.io.BaseRaw, count: int) -> list[Mark]:
    """MNE joins the records of a paused recording, and misplaces or loses what follows a pause."""
    index = next((n for n, name in enumerate(header.names) if name in _ANNOTATIONS), None)
    if not header.discontinuous or index is None:
        return marks_of(raw)
    starts, notes = [], []
    with path.open("rb") as file:
        for record in range(header.n_records):
            samples = record * sum(header.counts) + sum(header.counts[:index])
            file.seek(_BLOCK * (len(header.names) + 1) + header.sample_bytes * samples)
            text = file.read(header.sample_bytes * header.counts[index]).decode(errors="replace")
            lists = [entry.split("\x14") for entry in text.split("\0") if entry]
            starts.append(float(lists[0][0].split("\x15")[0]))
            notes += [(times, label) for times, *labels in lists for label in labels if label]
    sfreq = count / header.record_seconds

    def sample(seconds: float) -> int:
        record = max(int(np.searchsorted(starts, seconds, side="right")) - 1, 0)
        return record * count + min(round((seconds - starts[record]) * sfreq), count)

    pauses = np.flatnonzero(abs(np.diff(starts) - header.record_seconds) > 0.5 / sfreq) + 1
    marks = [Mark(int(record) * count, 0, BREAK) for record in pauses]
    for times, label in notes:
        onset, duration = (float(part or 0) for part in times.partition("\x15")[::2])
        marks.append(Mark(sample(onset), sample(onset + duration) - sample(onset), label))
    return marks
