"""Predictions as a table and as annotations."""

import csv
import io
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from fedeeg.errors import InputError
from fedeeg.text import inert

FORMAT = 1
UNUSABLE = "BAD_unusable"
MADE_BY = f"fedeeg predict format {FORMAT}"
TABLE_STARTS = (b"onset,label,p_", b"subject,label,p_")  # by window, and by person
_MARK_WITHIN = 2**25  # bytes


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """One recording's predictions. The arrays have a row for each window."""

    file: str
    subject: str
    window: float  # seconds, as are `step` and `onsets`
    step: float
    onsets: np.ndarray
    probabilities: np.ndarray  # NaN where the signal was unusable
    truth: np.ndarray | None = None
    assumed: str = ""  # by the calibration
    unsure: np.ndarray | bool = False  # of the person; live use judges anew as it goes

    @property
    def labels(self) -> np.ndarray:
        """Indices into the classes, and -1 where unusable."""
        return np.where(np.isnan(self.probabilities[:, 0]), -1, self.probabilities.argmax(axis=1))

    def stretches(self, labels: np.ndarray) -> Iterator[tuple[float, float, int]]:
        """The start, end and label of each run. Windows that overlap part in the middle.

        `labels` holds class indices (n,), with -1 for none. Starts and ends are in seconds.
        """
        starts, ends = self.onsets.copy(), self.onsets + self.window
        touching = starts[1:] <= ends[:-1] + 1e-3
        ends[:-1][touching] = starts[1:][touching] = ((starts[1:] + ends[:-1]) / 2)[touching]
        edges = np.flatnonzero(np.r_[True, ~touching | (np.diff(labels) != 0), True])
        for first, after in itertools.pairwise(edges):
            yield float(starts[first]), float(ends[after - 1]), int(labels[first])


def require_replaceable(path: Path, option: str, marks: Sequence[bytes]) -> None:
    """Only what this command wrote is written over: a recording can be a CSV file too."""
    if path.is_dir():
        raise InputError(f"{option} {path} is a folder. Name a file.")
    if path.exists() and not path.is_file():
        raise InputError(f"{option} {path} is not an ordinary file. Name one.")
    if path.exists():
        with path.open("rb") as file:
            head = file.read(min(path.stat().st_size, _MARK_WITHIN))
        if head and not any(mark in head for mark in marks):
            raise InputError(f"{option} {path} exists, and is not an earlier result. Name another.")


def table(timelines: Sequence[Timeline], classes: Sequence[str]) -> bytes:
    text, labelled = io.StringIO(), timelines[0].truth is not None
    writer = csv.writer(text, lineterminator="\n")
    truth = ["true_label"] * labelled
    chances = [f"p_{name}" for name in classes]
    last = ["duration", "file", "subject", "format", "unsure"]
    writer.writerow(["onset", "label", *chances, "usable", *truth, *last])
    names = [*map(inert, classes), ""]
    for line in timelines:
        same = [round(line.window, 6), inert(line.file), inert(line.subject), FORMAT]
        unsure = np.broadcast_to(line.unsure, len(line.onsets)).tolist()
        for row, label in enumerate(line.labels.tolist()):
            chances = ["" if label < 0 else f"{p:.8f}" for p in line.probabilities[row].tolist()]
            truth = [] if line.truth is None else [names[line.truth[row]]]
            onset = round(float(line.onsets[row]), 6)
            writer.writerow([onset, names[label], *chances, label >= 0, *truth, *same, unsure[row]])
    return text.getvalue().encode(errors="replace")


def require_annotatable(path: Path, classes: Sequence[str]) -> None:
    if path.suffix not in (".fif", ".txt"):
        raise InputError(f"--annotations {path} must end in .fif or .txt, which MNE reads.")
    awkward = [name for name in classes if not name.isascii() or set(name) & set(',#"\n')]
    if awkward and path.suffix == ".txt":
        raise InputError(f"MNE cannot read the class {awkward[0]!r} from text. Use a .fif file.")


def annotations(line: Timeline, classes: Sequence[str], ending: str) -> bytes:
    starts, ends, labels = map(np.array, zip(*line.stretches(line.labels), strict=True))
    found = mne.Annotations(
        starts.round(6),
        (ends - starts).round(6),
        np.array([*classes, UNUSABLE])[labels],
        extras=[{"made_by": MADE_BY}] * len(labels),
    )
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"predicted-annot{ending}")
        found.save(path, verbose="error")
        return path.read_bytes()
