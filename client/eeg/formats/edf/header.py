"""An EDF or BDF file's header, and the records that it describes."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate
from pathlib import Path

import numpy as np

from client.eeg.formats.source import check_size, header_number, header_text, warn
from fedeeg.errors import InputError

_BLOCK = 256  # bytes of header for the file, and again for each signal
_BYTES_AT_ONCE = 2**23
_WIDTHS = {
    "name": 16, "transducer": 80, "unit": 8, "physical min": 8, "physical max": 8,
    "digital min": 8, "digital max": 8, "filter": 80, "count": 8,
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Signal:
    name: str
    unit: str
    count: int  # samples in a record
    place: slice  # its bytes in a record
    calibration: tuple[float, float] | None  # gain and offset

    @property
    def is_annotations(self) -> bool:
        return bool(re.fullmatch(r"[EB]DF[ _]?Annotations?", self.name, re.IGNORECASE))


@dataclass(frozen=True, kw_only=True)
class Header:
    path: Path
    size: int
    signals: list[Signal]
    sample_bytes: int
    n_records: int
    record_seconds: float
    discontinuous: bool
    started: datetime | None
    personal: list[str]

    def records(self, first: int, stop: int) -> Iterator[np.ndarray]:
        """These records' bytes, in batches of shape (n_records, record's size)."""
        size = self.signals[-1].place.stop
        step = max(_BYTES_AT_ONCE // size, 1)
        with self.path.open("rb") as file:
            file.seek(self.size + first * size)
            for start in range(first, stop, step):
                count = min(step, stop - start)
                yield np.frombuffer(file.read(count * size), np.uint8).reshape(count, size)

    def digital(self, records: np.ndarray, signal: Signal) -> np.ndarray:
        """From a batch of records to the signal's integers, (n_records, its count)."""
        own = records[:, signal.place]
        if self.sample_bytes == 2:
            return own.view("<i2")
        low, middle, high = own[:, ::3], own[:, 1::3], own[:, 2::3].view(np.int8)
        return low + (middle.astype(np.int32) << 8) + (high.astype(np.int32) << 16)

    def rate(self, signal: Signal) -> float:
        """A record's duration has eight characters, too few for a third of a second."""
        rate = signal.count / self.record_seconds
        whole = max(round(rate), 1) if rate < 1e9 else rate
        return float(whole) if abs(signal.count / whole - self.record_seconds) < 1e-6 else rate


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        try:
            n = _whole(fixed[252:256])
            check_size(path, n_signals=n)
            fields = {key: [file.read(width) for _ in range(n)] for key, width in _WIDTHS.items()}
            counts = [_whole(count) for count in fields["count"]]
            claimed = _whole(fixed[236:244].strip(b"\0 ") or b"-1")
            record_seconds = _number(fixed[244:252])
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"{path} is truncated or is not an EDF file: its header is cut. Copy it again."
            ) from None
    sample_bytes = 3 if fixed.startswith(b"\xff") else 2
    if (sample_bytes == 3) != (path.suffix.lower() == ".bdf"):
        warn(f"It was read as {'BDF' if sample_bytes == 3 else 'EDF'}, as its header says.")
    ends = [sample_bytes * end for end in accumulate(counts)]
    signals = [
        Signal(
            name=_text(fields["name"][k]),
            unit=_unit(fields["unit"][k]),
            count=count,
            place=slice(end - sample_bytes * count, end),
            calibration=_calibration([fields[key][k] for key in _WIDTHS if key[-4:-2] == " m"]),
        )
        for k, (count, end) in enumerate(zip(counts, ends, strict=True))
    ]
    if min(counts) < 1 or not (record_seconds > 0 or all(s.is_annotations for s in signals)):
        raise InputError(f"{path} is damaged: its header gives records no length. Copy it again.")
    length, size = path.stat().st_size, _BLOCK * (n + 1)
    expected = size + max(claimed, 0) * ends[-1]
    with suppress(ValueError):  # some programs pad the header, and say so
        if _whole(fixed[184:192]) == size + length - expected > size and claimed > 0:
            size += length - expected
    if length < expected:
        raise InputError(
            f"{path} is truncated: it has {length:,} of the {expected:,} bytes that its header "
            "announces. Copy the file again."
        )
    if (n_records := (length - size) // ends[-1]) != claimed:
        warn("The header does not count all the data, as when a recorder is not stopped properly.")
    return Header(
        path=path,
        size=size,
        signals=signals,
        sample_bytes=sample_bytes,
        n_records=n_records,
        record_seconds=record_seconds,
        discontinuous=fixed[192:197].upper() in (b"EDF+D", b"BDF+D"),
        started=_started(fixed[168:184].decode("latin-1")),
        personal=_personal(fixed),
    )


def _text(field: bytes) -> str:
    return header_text(field.strip(b"\0 ").split(b"\0")[0]).strip()


def _number(field: bytes) -> float:
    return header_number(field.replace(b"\0", b" ").decode("latin-1"))


def _whole(field: bytes) -> int:
    """No count is written with a thousands separator, so `256,0` is 256."""
    if not (number := _number(field)).is_integer():
        raise ValueError(number)
    return int(number)


def _unit(field: bytes) -> str:
    """The field is ASCII by the standard, so µ arrives in many encodings."""
    micro = re.fullmatch(rb"[^\x00-\x7f]{1,2}V|emotiv", field.strip(b"\0 "), re.IGNORECASE)
    return "uV" if micro else _text(field)


def _calibration(limits: list[bytes]) -> tuple[float, float] | None:
    with suppress(ValueError, ZeroDivisionError):
        low, high, digital_low, digital_high = map(_number, limits)
        if 0 < abs(gain := (high - low) / (digital_high - digital_low)) < 1e30:
            return gain, low - gain * digital_low
    return None


def _started(written: str) -> datetime | None:
    parts = [written[at : at + 2].replace(" ", "0") for at in (0, 3, 6, 8, 11, 14)]
    try:
        return datetime.strptime(" ".join(parts), "%d %m %y %H %M %S")
    except ValueError:
        warn("The header's start date or time is impossible, and was ignored.")
        return None


def _personal(fixed: bytes) -> list[str]:
    """All of the patient's field, and the hospital's code for the investigation."""
    recording = _text(fixed[88:168]).split()
    return [_text(fixed[8:88]), *(recording[2:3] if recording[:1] == ["Startdate"] else [])]
