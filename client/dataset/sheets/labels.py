"""A site's label sheet, in CSV or xlsx. Each row says what an entry of site.toml would."""

from collections.abc import Sequence
from pathlib import Path

from client.dataset.site_file import Entry, Range
from client.eeg.formats.table import Row, read_table
from fedeeg.errors import InputError

COLUMNS = {
    "file": ("file", "filename", "file name", "recording", "path"),
    "subject": ("subject", "subject id", "participant", "participant id",
                "patient", "patient id", "student", "student id"),
    "class": ("class", "label", "condition"),
    "start": ("start", "start time", "onset", "from", "begin"),
    "end": ("end", "end time", "stop", "to"),
    "duration": ("duration", "length"),
}  # fmt: skip
_MAX_CELL = 1000


def read_sheet(path: Path) -> list[tuple[str, Entry]]:
    """Each row's place, for messages, and its entry."""
    if not path.is_file():
        raise InputError(f"There is no sheet at {path}. Mend the key sheet in site.toml.")
    rows = read_table(path, COLUMNS, required=("file",), times=("start", "end", "duration"))
    if not any(row.text("subject") or row.text("class") for row in rows):
        raise InputError(
            f"{path} gives no subject or class. It needs a column with either heading."
        )
    return [(row.place, _entry(row)) for row in rows]


def require_plain_cells(row: Row, columns: Sequence[str]) -> None:
    if any(len(cell) > _MAX_CELL for cell in row.cells.values()):
        raise InputError(
            f"{row.place} has a cell of over {_MAX_CELL} characters. Check for a quotation mark "
            "that is never closed."
        )
    for column in columns:
        if row.text(column).startswith("#") and row.text(column).endswith(("!", "?", "/A")):
            raise InputError(
                f"{row.place}: the {column} is a spreadsheet's error, {row.text(column)}."
            )


def _entry(row: Row) -> Entry:
    require_plain_cells(row, ("subject", "class"))
    if not row.text("file"):
        raise InputError(f"{row.place} names no file. Fill it in on every row, or remove the row.")
    start, end, duration = (row.number(column) for column in ("start", "end", "duration"))
    if start is None and (end, duration) != (None, None) and "start" in row.cells:
        raise InputError(f"{row.place} has no start. Write 0 for the beginning of the recording.")
    if duration is not None:
        if end is not None and abs((start or 0) + duration - end) > 0.01:
            raise InputError(
                f"{row.place}: the start, end and duration disagree. Keep two of them."
            )
        end = (start or 0) + duration
    elif start is not None and end is None:
        raise InputError(f"{row.place} has a start, but no end or duration. Give one.")
    subject = row.text("subject")
    entry = {
        "file": row.text("file"),
        "subject": None if subject.lower() in ("", "n/a", "-", "?") else subject,
    }
    if end is None:
        return Entry.model_validate(entry | {"class": row.text("class") or None})
    if not row.text("class"):
        raise InputError(f"{row.place} has times but no class. Give one, or remove the row.")
    if not 0 <= (start or 0) < end <= 1e7:
        raise InputError(
            f"{row.place}: {start or 0:g} to {end:g} s is not a stretch of a recording."
        )
    stretch = Range.model_validate({"start": start or 0, "end": end, "class": row.text("class")})
    return Entry.model_validate({**entry, "ranges": [stretch]})
