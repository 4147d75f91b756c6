"""People's test scores, from the folder's participants.tsv as BIDS has it."""

import re
from pathlib import Path

from client.eeg.formats.source import sibling
from client.eeg.formats.table import _words, read_table
from client.site.sheet import COLUMNS
from models.errors import InputError
from study.text import fold

FILE_NAME = "participants.tsv"


def read_scores(folder: Path, column: str) -> dict[str, float]:
    """By folded subject id, without any `sub-`."""
    if not (path := sibling(folder / FILE_NAME, FILE_NAME)):
        raise InputError(
            f"{folder} has no {FILE_NAME}. Add one with the columns participant_id and {column}."
        )
    return read_column(path, column)


def read_column(path: Path, column: str) -> dict[str, float]:
    columns = {
        "subject": ("participant id", *COLUMNS["subject"]),
        "score": (" ".join(_words(column)),),
    }
    scores: dict[str, float] = {}
    for row in read_table(path, columns, required=("subject", "score"), decimals=True):
        subject, cell = fold(row.text("subject")).removeprefix("sub-"), row.text("score")
        try:
            score = row.number("score")
        except InputError:
            raise InputError(
                f"{row.place}: {cell[:30]!r} is no score. Write a number or n/a."
            ) from None
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise InputError(f"{row.place}: {cell} could hold thousands or decimals. Use a point.")
        if score is not None and scores.setdefault(subject, score) != score:
            raise InputError(f"{row.place} gives {row.text('subject')} a second score. Keep one.")
    return scores
