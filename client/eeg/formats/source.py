"""What every format's reader returns, and the limits that all of them keep."""

import math
import re
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from client.eeg import channels
from client.eeg.marks import Mark
from fedeeg.errors import InputError, abridge
from fedeeg.text import CODE_PAGE, decode, fold

MAX_SIGNALS = 1024
MAX_SFREQ = 50_000
MAX_DAYS = 7
_MAX_TEXT_MB = 32
_SLOWEST = 10  # Hz, of a rate that somebody gives
CHUNK_VALUES = 4_000_000  # read at once

T = TypeVar("T")
Read = Callable[[Sequence[int], int, int], np.ndarray]  # channels, start, stop


class ReadWarning(UserWarning):
    """A file was read, but its owner should know something."""


class NotARecording(InputError):
    """The file may be sound, but it is something else: a table, or motion data."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a site knows and its files do not say."""

    channels: Mapping[str, str] = field(default_factory=dict)
    sfreq: float | None = None  # for text files and matrices
    unit: str | None = None
    variable: str | None = None  # of a MATLAB file

    @cached_property
    def _given(self) -> dict[str, str]:
        return {fold(old): new for old, new in self.channels.items()}

    def meaning(self, name: str) -> str | None:
        """What the site says that a channel is. Empty if it is to be left out."""
        return self._given.get(fold(name), self._given.get(fold(name).removeprefix("eeg.")))

    def means_eeg(self, name: str) -> bool:
        if (meant := self.meaning(name)) is not None:
            return channels.electrode(meant) is not None
        return channels.looks_like_eeg(name)


@dataclass(kw_only=True)
class Source:
    names: list[str]  # as written
    units: list[str]  # as written; empty means µV
    sfreq: float
    n_times: int
    read: Read  # in those units
    marks: list[Mark] = field(default_factory=list)
    renames: dict[str, str] = field(default_factory=dict)  # what companion files say a name means
    kinds: dict[str, str] = field(default_factory=dict)  # channels that are stated not to be EEG
    bads: list[str] = field(default_factory=list)
    personal: list[str] = field(default_factory=list)  # names and ids, to be hidden in markers
    pointers: list[str] = field(default_factory=list)  # the files beside it that its header names


def warn(message: str) -> None:
    warnings.warn(message, ReadWarning, stacklevel=2)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Our warnings, once the block has ended. Libraries' are dropped: they can quote a header."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadWarning)
        yield messages
    messages += dict.fromkeys(str(w.message) for w in caught if w.category is ReadWarning)


@contextmanager
def blamed_on(path: Path, what: str) -> Iterator[None]:
    """Libraries meet a mangled file with any kind of error, whose text can quote its header."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception:
        raise InputError(f"{path} is truncated or damaged: {what}. Copy it again.") from None


def check_size(path: Path, *, n_signals: int, sfreq: float = 1, n_times: int = 1) -> None:
    if not 1 <= n_signals <= MAX_SIGNALS:
        raise InputError(f"{path} claims {n_signals:,} signals. The limit is 1 to {MAX_SIGNALS:,}.")
    if not 1 <= sfreq <= MAX_SFREQ:
        raise InputError(f"{path} claims {sfreq:g} Hz. The limit is 1 to {MAX_SFREQ:,} Hz.")
    if n_times < 1:
        raise InputError(f"{path} holds no samples. Export it again.")
    if n_times > MAX_DAYS * 86_400 * sfreq:
        raise InputError(f"{path} claims {n_times:,} samples. The limit is {MAX_DAYS} days.")


def given_rate(path: Path, sfreq: float, *, stated: float | None) -> float:
    """The site's rate, which replaces any that is `stated`. A typed 1.000 arrives here as 1."""
    advice = f"If you mean {1000 * sfreq:g} Hz, write it without a point or comma."
    if sfreq < _SLOWEST:
        raise InputError(f"{path} is given a rate of {sfreq:g} Hz, too slow for EEG. {advice}")
    if 1000 * sfreq < MAX_SFREQ:
        warn(f"It was read at only {sfreq:g} Hz, as asked. {advice}")
    if stated not in (None, sfreq):
        warn(f"The file states {stated:g} Hz. It was read at {sfreq:g} Hz, as asked.")
    return sfreq


def personal_in(header: str) -> list[str]:
    """What a header in text gives as the person's name or id."""
    key = r"\b(?:patient|subject|participant|user|first|last|full)[ _]?(?:name|id)?"
    return re.findall(rf'(?i){key}"?[ \t]*[:=][ \t]*"?([^,;|"\t\n]{{1,80}})', header)[:100]


def header_number(written: str) -> float:
    """A number from a field that holds no thousands separator. Raises ValueError for all else."""
    if not math.isfinite(number := float(written.replace(",", "."))):
        raise ValueError(number)
    if "," in written:
        warn("Its header has decimal commas, which were read as points.")
    return number


def header_text(written: bytes) -> str:
    """Text in an unstated encoding. Different bytes never give the same text."""
    with suppress(UnicodeDecodeError):
        return written.decode()
    with suppress(UnicodeDecodeError):  # Japanese systems' code page, told by its common signs
        text = written.decode("cp932")
        signs = "\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e"
        is_japanese = re.fullmatch(f"[ -~{signs}]+", text) and re.search(rb"[\x81-\x9f]", written)
        if is_japanese and not re.search(f"[a-z][{signs}]", text):
            return text
    if re.search(rb"[\x80-\xff]{3}", written):
        warn("Some of its text is in an unknown code page, and may look garbled.")
    return written.decode("cp1252", "backslashreplace")


def calibrated(
    names: Sequence[str], scales: Sequence[T | None], hints: Hints, *, default: T
) -> list[T]:
    """The scales, none missing. An amplifier's EEG channels have one gain, so they lend theirs."""
    eeg = [
        (name, scale) for name, scale in zip(names, scales, strict=True) if hints.means_eeg(name)
    ]
    known = {scale for _, scale in eeg if scale is not None}
    lent = next(iter(known)) if len(known) == 1 else default
    if lacking := [name for name, scale in eeg if scale is None]:
        assumed = (
            "That of the other channels was" if len(known) == 1 else "One unit for each step was"
        )
        warn(f"The header has no calibration for {abridge(lacking)}. {assumed} assumed.")
    return [
        scale if scale is not None else lent if hints.means_eeg(name) else default
        for name, scale in zip(names, scales, strict=True)
    ]


def read_small(path: Path) -> bytes:
    """A header, marker file or sheet."""
    if path.stat().st_size > _MAX_TEXT_MB * 2**20:
        raise InputError(f"{path} is larger than {_MAX_TEXT_MB} MB, the limit for such a file.")
    return path.read_bytes()


def read_small_text(path: Path) -> str:
    return decode(read_small(path), name=str(path), errors=CODE_PAGE)


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name beside `path`, in any letter case."""
    matches = (other for other in path.parent.iterdir() if other.name.lower() == name.lower())
    return min((m for m in matches if m.is_file()), key=lambda m: m.name != name, default=None)


class Spill:
    """Samples parsed from text, in a nameless temporary file so that length costs no memory."""

    def __init__(self, n_signals: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the Raw)
        weakref.finalize(self, self._file.close)
        self.n_signals, self.n_times = n_signals, 0

    def append(self, rows: np.ndarray) -> None:
        """`rows` has shape (samples, signals)."""
        self._file.seek(0, 2)
        with np.errstate(over="ignore"):
            self._file.write(rows.astype(np.float32).tobytes())
        self.n_times += len(rows)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self._file.seek(4 * self.n_signals * start)
        rows = np.frombuffer(self._file.read(4 * self.n_signals * (stop - start)), np.float32)
        return rows.reshape(-1, self.n_signals).T[list(picks)].astype(float)
