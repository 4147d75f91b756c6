"""Finding the columns of a signal file: past titles, with any delimiter, in any Unicode form."""

import csv
import gzip
import io
import itertools
import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from client.eeg import channels
from client.eeg.formats.signals import is_motion_export
from client.eeg.formats.source import Hints, NotARecording, blamed_on, check_size
from fedeeg.errors import InputError
from fedeeg.text import CODE_PAGE, encoding_of, fold, tidy

_MAX_LINE = 100_000  # characters
_HEAD = 60  # lines that are searched for the header
_DELIMITERS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal sign, so it comes late
_RATE = re.compile(
    r"\b(?:sampl(?:ing|e)[ _]?(?:rate|frequency)|sampling|sfreq|srate)(?: ?\(Hz\))?\s*[:=,;\t]\s*"
    r"(?:[\w.;\"]*?eeg_)?(\d{1,9})(?:[.,](\d+))? ?(k?Hz)?",  # Emotiv: eeg_128;mot_64
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True, kw_only=True)
class Layout:
    delimiter: str
    names: list[str]
    units: list[str]
    first_line: int  # of the samples
    decimal: str
    sfreq: float | None  # as the title states them
    n_times: int | None


def lines_of(path: Path) -> Generator[tuple[int, str], None, None]:
    """Numbered lines without their ends, blank ones left out."""
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with blamed_on(path, "it cannot be unpacked or decoded"), opener(path, "rb") as file:
        encoding = encoding_of(file.read(200))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, CODE_PAGE) as text:
            for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                if len(line) == _MAX_LINE or "\0" in line:
                    raise InputError(
                        f"{path}, line {number} is binary or longer than {_MAX_LINE:,} characters. "
                        "Export the file again, with a row for each sample."
                    )
                if line.strip(' \t\n,;|"\x1a\xa0'):
                    yield number, line.rstrip("\n\x1a")


def cells_of(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return [
        tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def may_be_eeg(name: str, hints: Hints) -> bool:
    return channels.looks_like_eeg(name) or fold(name) in map(fold, hints.channels)


def _is_sample(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(map(bool, cells))


def find_layout(path: Path, hints: Hints) -> Layout:
    with closing(lines_of(path)) as lines:
        head = list(itertools.islice(lines, _HEAD))
    if not head:
        raise InputError(f"{path} is empty. Export it again.")
    # Of the last two lines, one may be cut short or be a title.
    last = [line for _, line in head[-2:]]
    delimiter = next((d for d in _DELIMITERS if any(_splits(line, d) for line in last)), ",")
    rows = [cells_of(line, delimiter) for _, line in head]
    names, index = _names(path, head, rows, hints)
    units = [channels.unit_in(name) for name in names]
    if index < len(rows) and any(stated := _units(rows[index])):
        units, index = (stated + [""] * len(names))[: len(names)], index + 1
    if index >= len(rows):
        raise InputError(f"{path} has a header and no samples. Export it again.")
    check_size(path, n_signals=len(names))
    title = " ".join(line for _, line in head[:index])
    count = re.search(r"\bsamples\s*:\s*(\d{1,15})", title, re.IGNORECASE)
    commas = any(re.fullmatch(r"-?\d+,\d+", cell) for row in rows[index:] for cell in row)
    return Layout(
        delimiter=delimiter,
        names=names,
        units=units,
        first_line=head[index][0],
        decimal="," if commas and delimiter != "," else ".",
        sfreq=_stated_rate(title),
        n_times=int(count[1]) if count else None,
    )


def _units(cells: list[str]) -> list[str]:
    """The voltage units in a row of units, such as `s,µV,µV`."""
    bare = (cell.strip("()[]") for cell in cells)
    return [] if _is_sample(cells) else [unit if channels.volts_per(unit) else "" for unit in bare]


def _stated_rate(title: str) -> float | None:
    found = _RATE.search(title)
    if not found:
        return None
    whole, decimals, unit = found.groups("")
    if len(decimals) == 3 and len(whole) <= 2 and unit.lower() != "khz":
        # 1,000 is a thousand. 50.000 could be either, so the timestamps or the user must say.
        return float(whole + decimals) if len(whole) == 1 else None
    return float(f"{whole}.{decimals}") * (1000 if unit.lower() == "khz" else 1)


def _splits(line: str, delimiter: str) -> bool:
    cells = cells_of(line, delimiter)
    return len(cells) > 1 and (
        _is_sample(cells) or sum(map(bool, map(channels.electrode, cells))) > 1
    )


def _names(
    path: Path, head: list[tuple[int, str]], rows: list[list[str]], hints: Hints
) -> tuple[list[str], int]:
    """The columns' names, and the index of the row below them."""
    given = {fold(name) for name in hints.channels}
    for index, ((_, line), cells) in enumerate(zip(head, rows, strict=True)):
        if labels := re.search(r"\blabels\s*:([^,;\t|\"]+)", line, re.IGNORECASE):  # TestBench
            names = labels[1].split()
            full = (
                n for n in range(index + 1, len(rows)) if sum(map(bool, rows[n])) > len(names) / 2
            )
            return names, next((n for n in full if _is_sample(rows[n])), index + 1)
        if is_motion_export(cells):
            raise NotARecording(f"{path} holds motion data, and no EEG.")
        numbering = cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
        if _is_sample(cells) and not (numbering and len(cells) > 2):
            if index == 0 and given and all(map(str.isdecimal, given)):
                return [str(number) for number in range(1, len(cells) + 1)], 0
            continue
        known = [cell for cell in cells if may_be_eeg(cell, hints)]
        below = rows[index + 1] if index + 1 < len(rows) else []
        # A title such as `Reference,Cz` has few such names, and no samples or units right below.
        is_header = len(known) > 2 or _is_sample(below) or any(_units(below))
        if is_header and any(not cell.isdecimal() or numbering for cell in known):
            while not cells[-1]:
                cells.pop()
            return cells, index + 1
    if all(map(_is_sample, rows)):
        raise InputError(
            f"{path} has no row of channel names. Add one, or name the columns 1, 2, 3… under "
            "[channels] in site.toml."
        )
    raise NotARecording(
        f"{path} has no row of electrode names, such as Fp1, above rows of numbers."
    )
