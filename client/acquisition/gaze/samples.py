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
_UNIX = 1e9  # seconds; no session lasts as long
_LARGEST_FRACTION = 2  # of the screen; the gaze can leave it


@dataclass(frozen=True)
class Gaze:
    times: np.ndarray  # (n,) rising, in seconds since the protocol began
    points: np.ndarray  # (n, 2) as fractions of the screen; NaN where the eyes were not found


def read_gaze(path: Path, *, started: float, screen: Sequence[int]) -> Gaze:
    """A table that a person or an eye tracker's program saved."""
    if not path.is_file():
        raise InputError(f"There is no file at {path}.")
    rows = read_table(path, _COLUMNS, required=tuple(_COLUMNS))
    table = np.array([[_number(row, column) for column in _COLUMNS] for row in rows], float)
    return _gaze(path, table.reshape(-1, 3), started, screen)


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
    """What `save_gaze` wrote. A crash can have cut the last line short."""
    lines = path.read_text("utf-8", "replace").split("\n")[1:-1]
    try:
        table = np.array([line.split("\t") for line in lines], float).reshape(len(lines), 3)
    except ValueError as error:
        raise InputError(
            f"{path} was changed. Give it as the command's second argument."
        ) from error
    return _gaze(path, table, 0, screen)


def _gaze(path: Path, table: np.ndarray, started: float, screen: Sequence[int]) -> Gaze:
    """From a table (n, 3) of seconds, x and y, in pixels or as fractions of the screen."""
    table = table[np.isfinite(table[:, 0])]
    table = table[np.argsort(table[:, 0], kind="stable")]
    times, points = table[:, 0], table[:, 1:]
    # Trackers write 0, 0 or -1, -1 when they have lost the eyes.
    points[~np.isfinite(points).all(1) | (points == 0).all(1) | (points == -1).all(1)] = np.nan
    if np.isnan(points).all():
        raise InputError(f"{path} holds no position of the gaze. Check the eye tracker.")
    if np.nanmedian(abs(points).max(axis=1)) > _LARGEST_FRACTION:
        points = points / screen
    return Gaze(times - started if times[0] > _UNIX else times, points)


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


def save_gaze(
    items: Iterable[Block | str | None],
    target: Callable[[], tuple[Path, float] | None],
    report: Say,
    stop: threading.Event,
) -> None:
    """Appends to a file once `target` gives one, with the time at which the protocol began."""
    unsaved: list[np.ndarray] = []
    try:
        for item in items:
            if stop.is_set():
                return
            if isinstance(item, str):
                report(f"No gaze: {item}")
            elif item is not None:
                points = item.values[_axes(item.description)]
                report("")
                if place := target():
                    place[0].parent.mkdir(parents=True, exist_ok=True)
                    unsaved.append(np.c_[item.times - place[1], points.T])
                    with suppress(InUseError):  # they are kept until Excel lets go
                        _append(place[0], unsaved)
                        unsaved.clear()
    except (InputError, OSError) as error:  # the EEG is worth recording without it
        report(f"No gaze: {error}")


def _append(path: Path, rows: list[np.ndarray]) -> None:
    with patiently(lambda: path.open("ab"), path, wait=False) as file:
        file.write(b"time\tx\ty\n" * (not file.tell()))
        np.savetxt(file, np.vstack(rows), "%.4f", "\t")
