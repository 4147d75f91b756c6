"""Arrays that are too large for memory, and are read a few rows at a time.

A memory map would count as memory once it is read, and would keep a thousand files open.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedeeg.errors import InputError
from fedeeg.system.files import open_removable

IN_MEMORY_BYTES = 2**28
DTYPE = np.dtype("<f4")
_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class Part:
    file: Path
    workshop: Path  # a folder for what is made of it, which is deleted when the file is


@dataclass(frozen=True, eq=False)
class DiskArray:
    """Indexing reads those rows into an ndarray. `take` picks rows and reads none.

    A row is stored transposed, so that windows which overlap in time share their samples.
    """

    parts: tuple[Part, ...]
    places: np.ndarray  # (n, 2): each row's part, and the number of values before it there
    row_shape: tuple[int, ...]

    dtype = DTYPE

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.row_shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * DTYPE.itemsize

    def __len__(self) -> int:
        return len(self.places)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(dtype or DTYPE, copy=False)

    def __getitem__(self, rows: Any) -> np.ndarray:
        """`rows` is an index, a slice, indices (n_read,) or a mask (n,)."""
        if isinstance(rows, tuple):
            raise TypeError("An array on disk is indexed by its rows alone.")
        if (places := self.places[rows]).ndim == 1:
            return self[[rows]][0]
        size, (parts, starts) = math.prod(self.row_shape), places.T
        found, steps = np.empty((len(places), *self.row_shape), DTYPE), np.diff(starts)
        apart = np.flatnonzero((np.diff(parts) != 0) | (steps < 0) | (steps > size)) + 1
        edges = sorted({*apart.tolist(), *range(0, len(places), _ROWS_AT_ONCE), len(places)})
        for first, stop in itertools.pairwise(edges):
            own = starts[first:stop] - starts[first]
            values = _read(self.parts[parts[first]].file, int(starts[first]), int(own[-1]) + size)
            stored = sliding_window_view(values, size)[own] if len(own) > 1 else values
            _transposed(found[first:stop])[:] = stored.reshape(-1, *self.row_shape[::-1])
        return found

    def take(self, rows: np.ndarray) -> "DiskArray":
        return replace(self, places=self.places[rows])


Array = np.ndarray | DiskArray


def _transposed(rows: np.ndarray) -> np.ndarray:
    return rows.transpose(0, *range(rows.ndim - 1, 0, -1))


def _read(file: Path, start: int, count: int) -> np.ndarray:
    values = np.empty(count, DTYPE)
    try:
        with open_removable(file) as stored:
            stored.seek(start * DTYPE.itemsize)
            if stored.readinto(values) == values.nbytes:  # type: ignore[attr-defined]
                return values
    except FileNotFoundError:
        pass
    raise InputError(
        "A recording was changed or withdrawn, or its cache was deleted, while it was in use. "
        "Start again, to go on with the recordings as they are now."
    )


def append_rows(file: BinaryIO, rows: np.ndarray, step: int | None = None) -> np.ndarray:
    """Write rows (n, ..., n_times), and give their starts (n,) for `DiskArray.places`.

    If each is the one before it, `step` samples later, then what they share is written once.
    """
    stored, first = _transposed(rows.astype(DTYPE, copy=False)), file.tell() // DTYPE.itemsize
    new = stored[:, -(step or stored.shape[1]) :]
    file.write(stored[0].tobytes())
    file.write(new[1:].tobytes())
    return first + new[0].size * np.arange(len(rows))


def in_one_part(part: Part, starts: np.ndarray, row_shape: tuple[int, ...]) -> DiskArray:
    return DiskArray((part,), np.column_stack([np.zeros_like(starts), starts]), row_shape)


def select(array: Array, rows: np.ndarray) -> Array:
    """`array[rows]`, which stays on disk if it is there. `rows` are indices or a mask."""
    return array.take(rows) if isinstance(array, DiskArray) else array[rows]


def stacked(arrays: Sequence[Array]) -> Array:
    """One after the other. They stay on disk if all are there."""
    on_disk = [array for array in arrays if isinstance(array, DiskArray)]
    if len(on_disk) < len(arrays):
        return np.concatenate([np.asarray(array) for array in arrays])
    before = itertools.accumulate((len(array.parts) for array in on_disk), initial=0)
    places = [array.places + np.array([n, 0]) for array, n in zip(on_disk, before, strict=False)]
    parts = tuple(part for array in on_disk for part in array.parts)
    return DiskArray(parts, np.concatenate(places), on_disk[0].row_shape)


def loaded_if_small(array: Array) -> Array:
    return np.asarray(array) if array.nbytes <= IN_MEMORY_BYTES else array
