"""The row of headings, as a lab's own logger may write it: with brackets, quotes and commas."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator

from client.eeg import channels
from client.eeg.formats.signals import is_marker, role
from client.eeg.formats.table import rejoined
from fedeeg.text import fold, tidy

DELIMITERS = ("\t", ";", "|", ",", " ")  # a comma may be a decimal sign, so it comes late
_LEAD = re.compile(
    r"^ *(?:#+|%+|//)? *(?:(?:channel|column|header|field)s?(?: names)? *[:=] *(?=\D))?", re.I
)
_LIST = re.compile(r"\s*[\[({](.*)[\])}][\s,;]*")
_QUOTED = re.compile(r"[\[({ ]*(?:b|u|np\.str_\()?['\"\u2018“](.*?)['\"\u2019”][\])} ]*")
_REMARK = re.compile(r"(.+?) ?(?:[(\[{](.*)[)\]}]|, ?(.*))")
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), "us"),
}


def cells_of(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return [
        tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def headings_of(line: str, delimiter: str, widths: range, given: Collection[str]) -> list[str]:
    """The reading that has one of the samples' `widths`, or else the likeliest.

    The names that a site has `given`, folded, stay as they are written.
    """
    readings = (_trimmed(cells) for cells in _readings(line, delimiter))
    likeliest = next(readings)
    cells = next((r for r in itertools.chain([likeliest], readings) if len(r) in widths), likeliest)
    return [cell if fold(cell) in given else _plain(cell) for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _readings(line: str, delimiter: str) -> Iterator[list[str]]:
    line = _LEAD.sub("", line)
    if (whole := _LIST.fullmatch(line)) and not re.match(r"[^(\[{]*[)\]}]", whole[1]):
        line = whole[1]
    # A logger that prints a list of names need not part them as it does the samples.
    others = [d for d in DELIMITERS if d != delimiter and d in line]
    if delimiter == " " or delimiter not in line:
        others = [*(d for d in others if len(rejoined(cells_of(line, d), d)) > 1), delimiter]
    else:
        others = [delimiter]
    for parting in others:
        cells = cells_of(line, parting)
        joined = [part for cell in rejoined(cells, parting) for part in _listed(cell, parting)]
        yield joined
        yield _with_units(joined)
        yield cells


def _listed(cell: str, delimiter: str) -> list[str]:
    """`['Fp1', 'Fp2']` heads two columns, and `Markers ['a', 'b']` one."""
    whole = _LIST.fullmatch(cell)
    parts = cells_of(whole[1], delimiter) if whole else []
    return parts if any(channels.electrode(_plain(part)) for part in parts) else [cell]


def _with_units(cells: list[str]) -> list[str]:
    """`Fp1, µV` and `Time (s)` as one heading each, where a comma or space parted them."""
    joined: list[str] = []
    for cell in cells:
        bare = cell.strip("()[]")
        is_unit = channels.volts_per(bare) or fold(bare) in _TIME_UNITS
        if joined and (is_unit or cell.startswith(("(", "["))):
            joined[-1] += f" ({bare})"
        else:
            joined.append(cell)
    return joined


def _plain(cell: str) -> str:
    """Without quotes, and with no more of a remark than its unit: `Time (s, UTC)` is `Time (s)`."""
    name = quoted[1] if (quoted := _QUOTED.fullmatch(cell)) else cell
    if not (found := _REMARK.fullmatch(name)):
        return name
    base, remark = found[1], found[2] or found[3] or ""
    if is_marker(base):
        return base
    if role(base) in ("t", "time", "timestamp", "timestamps", "datetime"):
        words = re.findall(r"[^\W\d_]+", fold(remark))
        if unit := next(filter(None, map(_TIME_UNITS.get, words)), None):
            return f"{base} ({unit})"
        return base if {"utc", "unix", "epoch", "local", "iso", "ss", "lsl"} & set(words) else name
    # Without a voltage, the remark may say that the column is no signal, as in `Fp1 (quality)`.
    volts = [part.strip() for part in re.split("[,;]", remark) if channels.volts_per(part.strip())]
    return f"{base} ({volts[0]})" if volts and channels.electrode(base) else name
