"""Small tables that people type or re-save, as delimited text or xlsx."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from client.eeg.formats.source import blamed_on, read_small, warn
from fedeeg.errors import InputError
from fedeeg.text import CODE_PAGE, decode, fold, is_garbled, is_unicode, tidy, ungrouped

Grid = list[tuple[int, list[str]]]  # line numbers and cells
Columns = Mapping[str, Sequence[str]]  # each column's name, and the headings that mean it

_MAX_ROWS, _MAX_COLUMNS, _MAX_UNPACKED = 100_000, 200, 200 * 2**20
_TITLE_ROWS = 30
_BLANKS = ("", "n/a", "na", "nan", "null", "none", "-")
_SECONDS_PER = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1e-3, "min": 60, "minutes": 60}


class NoHeadings(InputError):
    """The file is not the kind of table that was asked for."""


@dataclass(frozen=True, kw_only=True)
class Row:
    place: str  # for messages
    cells: dict[str, str]
    scales: dict[str, float]  # seconds per unit, where a heading names one
    doubtful: str  # the signs that may part either thousands or decimals in this file
    grouping: str  # the sign that other cells show to part thousands, if any

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def number(self, column: str) -> float | None:
        """Seconds, from a number or h:mm:ss. None if the cell is blank."""
        cell = self.text(column).replace("−", "-")
        if cell.lower() in _BLANKS:
            return None
        if clock := re.fullmatch(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", cell):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        start = f"{self.place}: the {column} {cell[:30]!r}"
        if re.fullmatch(r"\d+:\d\d", cell):
            raise InputError(f"{start} could be minutes or hours. Write seconds, or h:mm:ss.")
        match = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", cell)
        cell = (
            cell.replace(match[1], "") if match and match[1] == self.grouping else ungrouped(cell)
        )
        if match and match[1] in self.doubtful and not self.grouping:
            raise InputError(
                f"{start} could hold thousands or decimals. Write it without a thousands "
                "separator, or with another number of decimals."
            )
        if not re.fullmatch(r"[-+]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,2})?", cell):
            raise InputError(f"{start} is not a number. Write seconds, such as 90 or 90.5.")
        return float(cell.replace(",", ".")) * self.scales.get(column, 1)


def read_table(
    path: Path,
    columns: Columns,
    *,
    required: Sequence[str],
    any_of: Sequence[Sequence[str]] = (),
    decimals: bool = False,
    times: Sequence[str] = (),
) -> list[Row]:
    """The rows below the headings. `decimals` says that a program wrote it, with no thousands.

    The headings hold every `required` column, and one from each group in `any_of`.
    """
    needs = [*([column] for column in required), *any_of]
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    content = read_small(path)
    grids = (_worksheets if is_workbook else _delimited)(path, content)
    tables = {
        name: found for name, grid in grids.items() if (found := _header(grid, columns, needs))
    }
    if not tables:
        wanted = " and ".join(columns[group[0]][0] for group in needs)
        raise NoHeadings(f"{path} has no row of headings with {wanted}. Add one above its rows.")
    if is_workbook and len(tables) > 1:
        raise InputError(f"{path} has such a table on several worksheets. Keep it on one.")
    name, (index, headings) = max(tables.items(), key=lambda item: len(item[1][1]))
    header, body = grids[name][index][1], grids[name][index + 1 :]
    positions: dict[str, int] = {}
    for position, (column, _) in headings.items():
        if positions.setdefault(column, position) != position:
            raise InputError(
                f"{path}: both {header[positions[column]]!r} and {header[position]!r} could be the "
                f"{column} column. Rename one."
            )
    if times:
        _require_plain_times(path, header, headings, {column: columns[column] for column in times})
    doubtful = "" if decimals or is_workbook else ",." if name == ";" else ","
    grouping = _grouping([cells[at] for _, cells in body for at in headings if at < len(cells)])
    in_code_page = not is_workbook and not is_unicode(content)
    rows = []
    for line, cells in body:
        place = f"{path}, {'row' if is_workbook else 'line'} {line}"
        if any(cells[len(header) :]) and not is_workbook:
            raise InputError(f"{place} has more cells than there are headings. Quote any {name!r}.")
        values = {column: cells[at] for column, at in positions.items() if at < len(cells)}
        if in_code_page and any(map(is_garbled, values.values())):
            raise InputError(f"{place} is in an unknown code page. Save the file as CSV UTF-8.")
        if any(values.values()) and cells != header:
            scales = dict(headings.values())
            rows.append(
                Row(place=place, cells=values, scales=scales, doubtful=doubtful, grouping=grouping)
            )
    return rows


def _grouping(cells: list[str]) -> str:
    """Beside `1,200.25`, `1,300` is no longer in doubt."""
    signs = {re.sub(r"[-+\d]", "", cell)[0] for cell in cells if ungrouped(cell) != cell}
    both = [cell for cell in cells if ungrouped(cell) != cell and {",", "."} <= set(cell)]
    return signs.pop() if both and len(signs) == 1 else ""


def _require_plain_times(
    path: Path, header: list[str], headings: dict[int, tuple[str, float]], times: Columns
) -> None:
    """Ignoring a column such as `t_start` would silently change what the rows mean."""
    timed = {header[at]: scale for at, (column, scale) in headings.items() if column in times}
    unread = [heading for at, heading in enumerate(header) if heading and at not in headings]
    hints = {word for words in times.values() for word in words} - {"to", "from", "length"}
    for heading in unread if len(timed) < 2 else ():
        words = set(heading_words(heading))
        if "date" not in words and words & (hints | set(_SECONDS_PER) - {"s"} | {"time"}):
            raise InputError(
                f"{path}: the column {heading!r} seems to hold times. Give them in columns named "
                "start and end, in seconds. If they do not mark a class, name the column notes."
            )
    if len(set(timed.values())) > 1 and any(
        heading_words(h)[-1] not in _SECONDS_PER for h in timed
    ):
        raise InputError(f"{path}: give the unit in each of the headings {', '.join(timed)}.")
    if unread := [
        heading for heading in unread if heading_words(heading) not in (["notes"], ["note"])
    ]:
        warn(f"These columns of {path.name} are not read: {', '.join(unread)}.")


def _header(
    grid: Grid, columns: Columns, needs: Sequence[Sequence[str]]
) -> tuple[int, dict[int, tuple[str, float]]] | None:
    """The index of the row of headings, and for each known one its column and unit."""
    meaning = {heading: column for column, headings in columns.items() for heading in headings}
    for index, (_, cells) in enumerate(grid[:_TITLE_ROWS]):
        found = {}
        for position, cell in enumerate(cells):
            words = heading_words(cell)
            if " ".join(words) not in meaning:
                words = heading_words(_without_remark(cell))
            scale = _SECONDS_PER[words.pop()] if words[1:] and words[-1] in _SECONDS_PER else 1
            if column := meaning.get(" ".join(words)):
                found[position] = column, float(scale)
        if all(any(column in group for column, _ in found.values()) for group in needs):
            return index, found
    return None


def _without_remark(heading: str) -> str:
    """`Start (s, from onset)` is `Start s`, and `Group (1=control, 2=patient)` is `Group`."""
    if not (found := re.fullmatch(r"(.+?)[(\[](.*[,;=].*)[)\]]", heading)):
        return heading
    first = fold(re.split("[,;]", found[2])[0])
    if first in _SECONDS_PER:
        return f"{found[1]} {first}"
    return found[1] if "=" in first else heading


def rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Headings that were cut at a delimiter within brackets or single quotes, whole again."""
    joined, start = [], 0
    while start < len(cells):
        ends = range(start + 1, min(len(cells), start + _MAX_COLUMNS) + 1)
        stop = next((n for n in ends if _is_closed("".join(cells[start:n]))), start + 1)
        joined.append(delimiter.join(cells[start:stop]))
        start = stop
    return joined


def _is_closed(text: str) -> bool:
    in_quotes = text.startswith("'") and text.count("'") == 1
    return not in_quotes and sum(map(text.count, "([{")) <= sum(map(text.count, ")]}"))


def unwrapped(line: str) -> str:
    """A spreadsheet that took a whole row for one cell saves it in quotes."""
    found = line.startswith('"') and re.fullmatch(r'"((?:[^"]|"")*)"[,;]*', line)
    is_row = found and re.search(r"[;\t]|,.*,|[^\d,],|,\D", found[1])  # and no lone 1,5
    return found[1].replace('""', '"') if found and is_row else line


def heading_words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", heading)))


def _delimited(path: Path, content: bytes) -> dict[str, Grid]:
    """The file as each delimiter would cut it."""
    text, grids = decode(content, name=str(path), errors=CODE_PAGE), {}
    if text.count("\n") > _MAX_ROWS:
        raise InputError(f"{path} has more than {_MAX_ROWS:,} rows, the limit for a table.")
    lines = text.split("\n")
    if all(unwrapped(line) != line for line in lines if line):
        text = "\n".join(map(unwrapped, lines))
    spaced = " " * ('" "' in text)  # as R writes a table
    for delimiter in (d for d in ",;\t|" + spaced if d in text or d == ","):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        with blamed_on(path, "a quotation mark is never closed"):
            rows = ((reader.line_num, [tidy(cell) for cell in row]) for row in reader)
            grid = [(line, cells) for line, cells in rows if any(cells)]
        # Between commas, an extra cell may be half of a number, unless R's quotes say otherwise.
        may_number = delimiter != "," or bool(re.search(r'^"\d+",', text, re.MULTILINE))
        grids[delimiter] = _realigned(grid, delimiter, may_number=may_number)
    return grids


def _realigned(grid: Grid, delimiter: str, *, may_number: bool) -> Grid:
    """With each heading above its own column."""
    body = [cells for _, cells in grid[1:]]
    if may_number and body and all(len(cells) == len(grid[0][1]) + 1 for cells in body):
        numbers = [
            int(cells[0]) if re.fullmatch(r"[1-9]\d{0,8}", cells[0]) else 0 for cells in body
        ]
        rises = all(a < b for a, b in itertools.pairwise([0, *numbers]))
        if rises and any(cells[-1] for cells in body):  # R gives its row numbers no heading
            return [(grid[0][0], ["", *grid[0][1]]), *grid[1:]]
    for index, (line, cells) in enumerate(grid[:_TITLE_ROWS]):
        joined, below = rejoined(cells, delimiter), grid[index + 1 : index + 1 + _TITLE_ROWS]
        fits = below and not any(any(row[len(joined) :]) for _, row in below)
        if len(joined) < len(cells) and fits and not any(map(str.isdecimal, joined)):
            return [*grid[:index], (line, joined), *grid[index + 1 :]]
    return grid


def _worksheets(path: Path, content: bytes) -> dict[str, Grid]:
    import openpyxl  # slow to import, and most sites never need it

    file, grids = io.BytesIO(content), {}
    with (
        blamed_on(path, "it is not an xlsx workbook, or has a password"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about styles and other parts that are not read
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _MAX_UNPACKED:
            raise InputError(f"{path} unpacks to more than 200 MB, the limit for a workbook.")
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            grid: Grid = []
            for line, row in enumerate(sheet.iter_rows(max_col=_MAX_COLUMNS), 1):
                cells = [_shown(cell.value, cell.number_format) for cell in row]
                if any(cells) and line > _MAX_ROWS:
                    raise InputError(f"{path} has more than {_MAX_ROWS:,} rows, the limit.")
                grid += [(line, cells)] * any(cells)
            grids[sheet.title] = grid
    return grids


def _shown(value: Any, number_format: str | None) -> str:
    """A cell as its author sees it: 7 in the format 000 is 007."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        shown = f"{minutes // 60:.0f}:{minutes % 60:02.0f}"
        # Excel takes a typed 1:30 for hours and minutes, whatever was meant.
        return f"{shown}:{seconds:06.3f}" if "s" in (number_format or "").lower() else shown
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        return str(int(value)).zfill(
            len(number_format or "") if set(number_format or "") == {"0"} else 0
        )
    return "" if value is None else tidy(str(value))
