"""People's test scores, from the folder's participants.tsv as BIDS has it."""

import re
from pathlib import Path

from client.dataset.sheets.ids import subject_key
from client.dataset.sheets.labels import COLUMNS
from client.eeg.formats.copies import find_copy
from client.eeg.formats.table import heading_words, read_table
from fedeeg.errors import InputError

FILE_NAME = "participants.tsv"


class NoScores(InputError):
    """The file or its column is not there."""


def read_scores(folder: Path, column: str) -> dict[str, float]:
    """By `subject_key`."""
    if not (path := find_copy(folder / FILE_NAME, FILE_NAME)):
        raise NoScores(
            f"{folder} has no {FILE_NAME}. Add one with the columns participant_id and {column}."
        )
    return read_column(path, column)


def read_column(path: Path, column: str) -> dict[str, float]:
    columns = {
        "subject": ("participant id", *COLUMNS["subject"]),
        "score": (" ".join(heading_words(column)),),
    }
    rows = read_table(path, columns, required=("subject",), decimals=True)
    if not any("score" in row.cells for row in rows):
        raise NoScores(f"{path} has no column {column!r}. Add it, or name another.")
    scores: dict[str, float] = {}
    for row in rows:
        subject, cell = subject_key(row.text("subject")), row.text("score")
        try:
            score = row.number("score")
        except InputError:
            raise InputError(
                f"{row.place}: {cell[:30]!r} is not a score. Write a number or n/a."
            ) from None
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise InputError(f"{row.place}: {cell} could hold thousands or decimals. Use a point.")
        if score is not None and not subject:
            raise InputError(f"{row.place} has a score but no participant_id. Fill it in.")
        if score is not None and scores.setdefault(subject, score) != score:
            raise InputError(f"{row.place} gives {row.text('subject')} a second score. Keep one.")
    return scores
