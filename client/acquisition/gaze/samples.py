"""Gaze samples, from an eye tracker's stream or its export."""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from client.acquisition.lsl.inlet import Block, Description
from client.eeg.formats.signals import role
from client.eeg.formats.table import Row, read_table
from fedeeg.aliases import Say
from fedeeg.errors import InputError, InUseError, abridge
from fedeeg.system.files import patiently

_AXIS = ("{}", "gaze {}", "gaze point {}", "screen {}", "position {}", "norm pos {}", "bpog{}")
_UNITS = ("", " px", " pixels", " norm")
_COLUMNS = {
    "time": ("time", "timestamp", "time stamp", "t", "seconds", "onset"),
    **{axis: [form.format(axis) + unit for form in _AXIS for unit in _UNITS] for axis in "xy"},
}
_ERROR = "webcam_error"
WEBCAM_COLUMNS = (*_COLUMNS, _ERROR)
_UNIX = 1e9  # seconds; no session lasts as long
_LARGEST_FRACTION = 2  # of the screen; the gaze can leave it


@dataclass(frozen=True)
class Gaze:
    times: np.ndarray  # (n,) rising, in seconds since the protocol began
    points: np.ndarray  # (n, 2) as fractions of the screen; NaN where the eyes were not found
    errors: np.ndarray | None = None  # (n,) a webcam's, in screen heights; NaN where unknown


def read_gaze(path: Path, *, started: float, screen: Sequence[int]) -> Gaze:
    """A table that a person or an eye tracker's program saved."""
    if not path.is_file():
        raise InputError(f"There is no file at {path}.")
    rows = read_table(path, {**_COLUMNS, _ERROR: ["webcam error"]}, required=tuple(_COLUMNS))
    columns = WEBCAM_COLUMNS if any(_ERROR in row.cells for row in rows) else tuple(_COLUMNS)
    table = np.array([[_number(row, column) for column in columns] for row in rows], float)
    return _gaze(path, table.reshape(-1, len(columns)), started, screen)


def _number(row: Row, column: str) -> float | None:
    try:
        return row.number(column)
    except InputError as error:  # whose remedy is that for a time
        raise (
            error
            if column == "time"
            else InputError(
                f"{row.place}: the {column} {row.text(column)[:30]!r} is not a plain number. "
                "Write pixels, or fractions of the screen, with no thousands separator."
            )
        ) from None


def read_saved_gaze(path: Path, *, screen: Sequence[int]) -> Gaze:
    """What `GazeFile` wrote. A crash can have cut the last line short."""
    heading, *lines = path.read_text("utf-8", "replace").split("\n")[:-1] or [""]
    shape = len(lines), len(WEBCAM_COLUMNS if _ERROR in heading else _COLUMNS)
    try:
        table = np.array([line.split("\t") for line in lines], float).reshape(shape)
    except ValueError as error:
        raise InputError(
            f"{path} was changed. Give it as the command's second argument."
        ) from error
    return _gaze(path, table, 0, screen)


def _gaze(path: Path, table: np.ndarray, started: float, screen: Sequence[int]) -> Gaze:
    """From rows of seconds, x and y in pixels or fractions of the screen, and perhaps an error."""
    table = table[np.isfinite(table[:, 0])]
    table = table[np.argsort(table[:, 0], kind="stable")]
    times, points = table[:, 0], table[:, 1:3]
    errors = table[:, 3] if table.shape[1] > 3 else None
    # Trackers write 0, 0 or -1, -1 when they have lost the eyes.
    points[~np.isfinite(points).all(1) | (points == 0).all(1) | (points == -1).all(1)] = np.nan
    if np.isnan(points).all():
        if errors is None or not len(times):  # a webcam's faults are told trial by trial
            raise InputError(f"{path} holds no position of the gaze. Check the eye tracker.")
    elif np.nanmedian(abs(points).max(axis=1)) > _LARGEST_FRACTION:
        points = points / screen
    return Gaze(times - started if times[0] > _UNIX else times, points, errors)


def _axes(stream: Description) -> list[int]:
    labels = [role(label) for label in stream.labels]
    for x, y in zip(_COLUMNS["x"], _COLUMNS["y"], strict=True):
        if role(x) in labels and role(y) in labels:
            return [labels.index(role(x)), labels.index(role(y))]
    if len(labels) != 2:
        raise InputError(
            f"The gaze stream {stream.name} has {abridge(stream.labels, 8)}. It needs two "
            "channels, or ones named x and y. Export a table instead, for the gaze command."
        )
    return [0, 1]


class GazeFile:
    """It grows once `target` gives a path, with the time at which the protocol began."""

    def __init__(
        self, target: Callable[[], tuple[Path, float] | None], columns: Sequence[str]
    ) -> None:
        self._target, self._heading = target, "\t".join(columns).encode() + b"\n"
        self._unsaved: list[np.ndarray] = []

    def append(self, times: np.ndarray, values: np.ndarray) -> None:
        """`times` (n,) are on the stream's clock, and `values` has a row for each."""
        if not (place := self._target()):
            return
        path, zero = place
        path.parent.mkdir(parents=True, exist_ok=True)
        self._unsaved.append(np.c_[times - zero, values])
        with (
            suppress(InUseError),  # they are kept until Excel lets go
            patiently(lambda: path.open("ab"), path, wait=False) as file,
        ):
            file.write(self._heading * (not file.tell()))
            np.savetxt(file, np.vstack(self._unsaved), "%.4f", "\t")
            self._unsaved.clear()


def save_gaze(
    items: Iterable[Block | str | None],
    target: Callable[[], tuple[Path, float] | None],
    report: Say,
    stop: threading.Event,
) -> None:
    """From an eye tracker's stream to the file that `target` gives."""
    file = GazeFile(target, tuple(_COLUMNS))
    try:
        for item in items:
            if stop.is_set():
                return
            if isinstance(item, str):
                report(f"No gaze: {item}")
            elif item is not None:
                points = item.values[_axes(item.description)]
                report("")
                file.append(item.times, points.T)
    except (InputError, OSError) as error:  # the EEG is worth recording without it
        report(f"No gaze: {error}")
