"""Bonn as UCI's 11,500-row CSV, in which each recording is 23 shuffled chunks."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fedeeg.errors import InputError

CHUNK = 178
_CHUNKS = 23
_SETS = {1: "S", 2: "F", 3: "N", 4: "O", 5: "Z"}
_COLUMNS = [*(f"x{number}" for number in range(1, CHUNK + 1)), "y"]
# A whole number, also as a spreadsheet shows it: 12, 12.0 or 12,00. Three zeros could be thousands.
_WHOLE = re.compile(r"([-+]?\d{1,9})(?:[.,]0{1,2})?")


def parse_chunks(text: str, *, name: str) -> dict[str, tuple[str, np.ndarray]]:
    """Each recording's set and samples, put back together so that it can be split as a whole."""
    chunks: dict[str, dict[int, list[int]]] = defaultdict(dict)
    labels: dict[str, int] = {}
    for place, row_id, cells in _rows(text, name):
        match = re.fullmatch(r"X(\d{1,2})\.(V[\d.]+)", row_id.upper())
        if match is None:
            raise InputError(
                f"{place}: {row_id[:20]!r} is not a row id like X21.V1.791. Without these ids the "
                "chunks of one recording cannot be kept together. Use the original CSV."
            )
        *samples, label = (_whole(cell, place) for cell in cells)
        if label not in _SETS or labels.setdefault(match[2], label) != label:
            raise InputError(
                f"{place}: y must be 1 to 5, and the same in all of {match[2]}'s rows."
            )
        if chunks[match[2]].setdefault(int(match[1]), samples) != samples:
            raise InputError(f"{place}: {row_id} appears twice with different values. Remove one.")
    order = range(1, _CHUNKS + 1)
    for recording, parts in chunks.items():
        if sorted(parts) != list(order):
            raise InputError(
                f"{name} is truncated or filtered: recording {recording} has {len(parts)} of its "
                f"{_CHUNKS} rows. Use the whole file."
            )
    return {
        recording: (_SETS[labels[recording]], np.array([parts[n] for n in order], float).ravel())
        for recording, parts in chunks.items()
    }


def _rows(text: str, name: str) -> Iterator[tuple[str, str, list[str]]]:
    """Each row's place for messages, its id, and its cells in the order X1 to X178, y."""
    lines = text.split("\n")
    start, delimiter, header = _header(lines, name)
    columns = [header.index(column) for column in _COLUMNS]
    for number, line in enumerate(lines[start:], start + 1):
        cells, place = _cells(line, delimiter), f"{name}, line {number}"
        if not any(cells):
            continue
        if len(cells) <= max(columns):
            raise InputError(
                f"{place} is truncated: it has {len(cells)} cells. Copy the file again."
            )
        ids = (cell for cell in cells if cell[:1] in ("X", "x"))
        yield place, next(ids, cells[0]), [cells[column] for column in columns]


def _header(lines: list[str], name: str) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:20], 1):  # a title may stand above it
        for delimiter in ",;\t|":
            header = _cells(line.lower(), delimiter)
            if set(_COLUMNS) <= set(header):
                return number, delimiter, header
    raise InputError(f"{name} is not the Bonn CSV: it has no header with X1 to X{CHUNK} and y.")


def _cells(line: str, delimiter: str) -> list[str]:
    line = line[: csv.field_size_limit()]  # far past any real row, and the reader raises beyond it
    [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _whole(cell: str, place: str) -> int:
    if match := _WHOLE.fullmatch(cell.replace("−", "-")):
        return int(match[1])
    raise InputError(f"{place}: {cell[:20]!r} is not a plain whole number. Use the original CSV.")
