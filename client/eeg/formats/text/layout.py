"""Finding the columns of a signal file: past titles, with any delimiter, in any Unicode form."""

import gzip
import io
import itertools
import re
import unicodedata
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from client.eeg import channels
from client.eeg.formats.signals import is_motion_export
from client.eeg.formats.source import Hints, NotARecording, blamed_on, check_size, personal_in, warn
from client.eeg.formats.table import unwrapped
from client.eeg.formats.text.headings import DELIMITERS, cells_of, headings_of
from fedeeg.errors import InputError
from fedeeg.text import CODE_PAGE, encoding_of, fold, ungrouped

_MAX_LINE = 100_000  # characters
_HEAD = 60  # lines that are searched for the header
_RATE = re.compile(
    r"\b(?:sampl(?:ing|e)[ _]?(?:rate|freq(?:uency)?)|sampling|sfreq|srate|fs(?= ?[:=(\[]))"
    r"(?:[ _]?[(\[]?(?:in )?(k?Hz)[)\]]?)?[\"']?\s*[:=,;\t][\s,;]*[\"']?"
    r"(?:[\w.;\"]*?eeg_)?"  # Emotiv: eeg_128;mot_64
    r"(\d{1,2}[., '\u2019]\d{3}[.,]\d{1,9}|\d{1,2}[ '\u2019]\d{3}(?!\d)"
    r"|\d{1,9}(?:[.,]\d+)?(?:e\+?\d\d?)?)"
    r"[\"',;\s]*(k?Hz)?",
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
    personal: list[str]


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
                    yield number, unwrapped(line.rstrip("\n\x1a"))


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
    delimiter = next((d for d in DELIMITERS if any(_splits(line, d) for line in last)), ",")
    rows = [cells_of(line, delimiter) for _, line in head]
    names, index = _names(path, head, rows, delimiter, hints)
    units = [channels.unit_in(name) for name in names]
    if index < len(rows) and (stated := _units(rows[index])):
        padded = stated + [""] * len(names)
        units, index = [new or old for new, old in zip(padded, units, strict=False)], index + 1
    if _has_row_numbers(names, rows[index:], hints):
        names, units = ["", *names], ["", *units]
    if index >= len(rows):
        raise InputError(f"{path} has a header and no samples. Export it again.")
    check_size(path, n_signals=len(names))
    title = " | ".join(line for _, line in head[:index])
    count = re.search(r"\bsamples\s*:\s*(\d{1,15})", title, re.IGNORECASE)
    commas = any(re.fullmatch(r"-?\d+,\d+", cell) for row in rows[index:] for cell in row)
    return Layout(
        delimiter=delimiter,
        names=names,
        units=units,
        first_line=head[index][0],
        decimal="," if commas and delimiter != "," else ".",
        sfreq=_stated_rate(title),
        personal=personal_in(title),
        n_times=int(count[1]) if count else None,
    )


def _units(cells: list[str]) -> list[str]:
    """The cells of a row of units, such as `s,µV,µV` or `s,-,-`. Empty for any other row."""
    bare = [cell.strip("()[]'#% ") for cell in cells]
    units = ["" if fold(unit) in ("-", "–", "n/a", "s", "ms") else unit for unit in bare]
    is_units = any(map(channels.volts_per, units)) or not any(units)
    return units if is_units and not _is_sample(cells) else []


def _has_row_numbers(names: list[str], samples: list[list[str]], hints: Hints) -> bool:
    """R numbers the rows, and gives that column no heading."""
    if len(samples) < 3 or any(len(row) != len(names) + 1 for row in samples[:-1]):
        return False
    whole = samples[:-1]
    if not all(re.fullmatch(r"\d{1,15}", row[0]) and row[-1] for row in whole):
        return False
    counts = all(int(b[0]) - int(a[0]) == 1 for a, b in itertools.pairwise(whole))
    if may_be_eeg(names[0], hints):
        return counts
    # The numbers could be the first heading's own, unless the next column is a clock or counter.
    try:
        second = [float(row[1].replace(",", ".")) for row in whole]
    except ValueError:
        return False
    return counts and second == sorted(second) and second[0] < second[-1]


def _stated_rate(title: str) -> float | None:
    if not (found := _RATE.search(unicodedata.normalize("NFKC", title))):
        return None
    number, in_khz = ungrouped(found[2]), (found[3] or found[1] or "").lower() == "khz"
    if re.fullmatch(r"[1-9]\d?[.,]\d{3}", number) and not in_khz:
        if len(number) > len("1,000"):
            return None  # 50.000 could be either, so the timestamps or the user must say
        number = re.sub("[.,]", "", number)
        warn(f"The sampling rate {found[2]} in its title was taken for {number} Hz.")
    try:
        return float(number.replace(",", ".")) * (1000 if in_khz else 1)
    except ValueError:
        return None  # as in 1,000,8, where a comma also parts cells


def _splits(line: str, delimiter: str) -> bool:
    cells = cells_of(line, delimiter)
    return len(cells) > 1 and (
        _is_sample(cells) or sum(map(bool, map(channels.electrode, cells))) > 1
    )


def _widths(samples: list[list[str]]) -> range:
    """How many columns these rows may have, since empty cells at their ends may be none."""
    filled = max((n + 1 for row in samples for n, cell in enumerate(row) if cell), default=0)
    return range(filled, max(map(len, samples), default=0) + 1)


def _names(
    path: Path, head: list[tuple[int, str]], rows: list[list[str]], delimiter: str, hints: Hints
) -> tuple[list[str], int]:
    """The columns' names, and the index of the row below them."""
    given = {fold(name) for name in hints.channels}
    widths = _widths([row for row in rows[-_HEAD // 2 :] if _is_sample(row)])
    for index, ((_, line), cells) in enumerate(zip(head, rows, strict=True)):
        if labels := re.search(r"\blabels\s*:([^,;\t|\"]+)", line, re.IGNORECASE):  # TestBench
            names = labels[1].split()
            full = (
                n for n in range(index + 1, len(rows)) if sum(map(bool, rows[n])) > len(names) / 2
            )
            return names, next((n for n in full if _is_sample(rows[n])), index + 1)
        if is_motion_export(cells):
            raise NotARecording(f"{path} holds motion data, and no EEG.")
        numbered = cells if cells[0] else cells[1:]  # pandas leaves its index without a heading
        numbering = numbered in ([str(n + first) for n in range(len(numbered))] for first in (0, 1))
        if _is_sample(cells) and not (numbering and len(cells) > 2):
            if index == 0 and given and all(map(str.isdecimal, given)):
                return [str(number) for number in range(1, len(cells) + 1)], 0
            continue
        cells = headings_of(line, delimiter, widths, given)
        known = [cell for cell in cells if may_be_eeg(cell, hints)]
        below = rows[index + 1] if index + 1 < len(rows) else []
        # A title such as `Reference,Cz` has few such names, and no samples or units right below.
        is_header = len(known) > 2 or _is_sample(below) or any(_units(below))
        if is_header and any(not cell.isdecimal() or numbering for cell in known):
            later = itertools.takewhile(
                lambda n: not _is_sample(rows[n]), range(index + 1, len(rows))
            )
            named = (headings_of(head[n][1], delimiter, widths, given) for n in later)
            if not any(set(known) <= set(other) for other in named):
                return cells, index + 1  # and not a title that lists the channels too
    if all(map(_is_sample, rows)):
        raise InputError(
            f"{path} has no row of channel names. Add one, or name the columns 1, 2, 3… under "
            "[channels] in site.toml."
        )
    raise NotARecording(
        f"{path} has no row of electrode names, such as Fp1, above rows of numbers."
    )
