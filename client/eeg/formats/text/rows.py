"""The rows of a signal file, a batch at a time."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from client.eeg.formats.signals import is_marker, role
from client.eeg.formats.source import blamed_on, warn
from client.eeg.formats.text.headings import cells_of
from client.eeg.formats.text.layout import Layout, lines_of
from fedeeg.errors import InputError

_BATCH_CELLS = 1_000_000
_BLANKS = ["", "nan", "na", "n/a", "null", "none"]
# Emotiv's slower streams, which leave most rows blank. A spreadsheet may drop such trailing cells.
_SPARSE = re.compile(r"(MOT|PM|POW|MC|FE|EQ)\.", re.IGNORECASE)


def batches(path: Path, layout: Layout, columns: Sequence[int]) -> Iterator[pd.DataFrame]:
    """These columns by position, indexed by line number. Marker columns stay text."""
    lines, width = _checked_lines(path, layout), len(layout.names)
    while batch := list(itertools.islice(lines, _BATCH_CELLS // width)):
        header = layout.delimiter.join(map(str, range(width)))
        with blamed_on(path, f"the rows from line {batch[0][0]} on cannot be split into cells"):
            frame = pd.read_csv(
                io.StringIO("\n".join([header, *(line for _, line in batch)])),
                sep=layout.delimiter,
                decimal=layout.decimal,
                usecols=columns,
                index_col=False,
                skipinitialspace=True,
                low_memory=False,
                keep_default_na=False,
                na_values=[""],
                dtype={str(n): str for n in columns if is_marker(layout.names[n])},
            )
            frame.index = pd.Index([number for number, _ in batch])
        yield frame.rename(columns=int)


def _checked_lines(path: Path, layout: Layout) -> Iterator[tuple[int, str]]:
    """A row with a cell too few or too many would put its values in the wrong channels."""
    delimiter, names = layout.delimiter, layout.names
    needed = 1 + max((n for n, name in enumerate(names) if not _may_lack(name)), default=0)
    ends_in_list = role(names[-1]) == "markers"  # Cortex's, whose commas are not quoted
    lines = itertools.dropwhile(lambda numbered: numbered[0] < layout.first_line, lines_of(path))
    reached = bool(_SPARSE.match(names[-1]))  # whether any row has a cell under the last heading
    for number, line in lines:
        if delimiter == " ":
            line = " ".join(line.split())
        if line.count(delimiter) == len(names) - 1:
            reached = True
        else:
            if ends_in_list and line.count(delimiter) >= len(names):
                *signals, markers = line.split(delimiter, len(names) - 1)
                line = delimiter.join([*signals, re.sub(f'["{delimiter}]', "'", markers)])
            cells = cells_of(line, delimiter)
            reached = reached or len(cells) >= len(names)
            short = len(cells) < needed or (len(cells) < len(names) and not cells[-1])
            if short and next(lines, None) is None:
                warn(f"The last row, line {number}, is incomplete and was left out.")
                return
            if short or any(cells[len(names) :]):
                raise InputError(
                    f"{path}, line {number} has {len(cells)} cells, not {len(names)}. "
                    "Mend that row, or export the file again."
                )
        yield number, line
    if not reached:
        warn(
            "Every row has fewer cells than there are headings. If one heading holds a "
            f"{delimiter!r}, the channels after it are shifted: put that heading in quotes."
        )


def _may_lack(name: str) -> bool:
    return bool(_SPARSE.match(name)) or is_marker(name)


def numbers(path: Path, name: str, column: pd.Series) -> np.ndarray:
    """Blank cells become NaN. Any other text is refused."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float)
    text = column.fillna("").astype(str).str.strip().str.replace("−", "-")
    values = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    if (wrong := np.isnan(values) & ~text.str.lower().isin(_BLANKS).to_numpy()).any():
        # The cell is not quoted: where two exports were joined, it is part of a header.
        raise InputError(
            f"{path}, line {column.index[wrong.argmax()]}: {name} is not a plain number. Remove "
            "any text, total or thousands separator there, or export the file again."
        )
    return values
