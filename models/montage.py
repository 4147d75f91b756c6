"""Electrode names, and their places on the head and on the 3D CNN's grid."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from fedeeg.errors import InputError, abridge

GRID = 9  # the rows and columns of the 10-10 system, from Fpz to Oz and from T7 to T8
_RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
# Front to back. The 10-10 rows are whole numbers and the 10-5 rows lie between them.
_ROWS = {
    "N": -1, "NFP": -0.5, "FP": 0, "AFP": 0.5, "AF": 1, "AFF": 1.5, "F": 2, "FFC": 2.5, "FFT": 2.5,
    "FC": 3, "FT": 3, "FCC": 3.5, "FTT": 3.5, "C": 4, "T": 4, "CCP": 4.5, "TTP": 4.5,
    "CP": 5, "TP": 5, "CPP": 5.5, "TPP": 5.5, "P": 6, "PPO": 6.5, "PO": 7, "POO": 7.5,
    "O": 8, "OI": 8.5, "I": 9,
}  # fmt: skip


def electrode_key(name: str) -> str:
    """The same text for every spelling of one electrode: `t3` and `T7` both give `T7`."""
    upper = name.strip().upper()
    return _RENAMED.get(upper, upper)


def _from_cz(name: str) -> tuple[float, float] | None:
    """Steps of the 10-10 system to the back and to the right."""
    match = re.fullmatch(r"([A-Z]+?)(?:Z|([1-9]|10)(H?))", electrode_key(name))
    if match is None or match[1] not in _ROWS:
        return None
    number = int(match[2] or 0)
    offset = (number + 1) // 2 - (0.5 if match[3] else 0)
    return _ROWS[match[1]] - GRID // 2, -offset if number % 2 else offset


def on_sphere(name: str) -> np.ndarray | None:
    """Roughly where the electrode lies on a head of radius 1: to the right, back and top."""
    if not (steps := _from_cz(name)):
        return None
    back, right = steps
    tilt, turn = math.radians(22.5 * back), math.radians(18 * back)
    middle = np.array([0, math.sin(tilt), math.cos(tilt)])
    side = np.array([math.copysign(math.cos(turn), right), math.sin(turn), 0])
    share = min(abs(right), 1) if abs(back) >= 4 else abs(right) / 4  # the end rows are short
    place = middle + share * (side - middle)
    return place / np.linalg.norm(place)


def _position(name: str, rows: int, columns: int) -> tuple[float, float] | None:
    if not (steps := _from_cz(name)):
        return None
    back, right = steps
    return (rows - 1) / 2 + back * rows / GRID, (columns - 1) / 2 + right * columns / GRID


def grid_cells(
    channels: Sequence[str], rows: int = GRID, columns: int = GRID
) -> list[tuple[int, int]]:
    """One (row, column) per channel, with the scalp stretched to fill the grid.

    On 9×9, electrodes between cells or beyond the edge take the nearest cell left free.
    """
    if len(channels) > rows * columns:
        raise InputError(
            f"cnn3d's {rows}×{columns} grid holds {rows * columns} electrodes, and the study has "
            f"{len(channels)}. List fewer in signal.channels."
        )
    positions = {name: place for name in channels if (place := _position(name, rows, columns))}
    if len(channels) == 1 and not positions:
        return [(rows // 2, columns // 2)]  # a lone channel has no neighbours to be placed among
    if unknown := [name for name in channels if name not in positions]:
        raise InputError(
            f"cnn3d places electrodes by their 10-20, 10-10 or 10-5 names, and cannot place "
            f"{abridge(unknown)}. Rename them, leave them out or choose another model."
        )
    free = list(itertools.product(range(rows), range(columns)))
    if (rows, columns) != (GRID, GRID):  # whose places saved models rely on
        cells = _least_moved(positions, free)
        return [cells[name] for name in channels]
    misfit = {name: min(math.dist(at, cell) for cell in free) for name, at in positions.items()}
    cells = {}
    for name in sorted(channels, key=lambda name: (misfit[name], electrode_key(name))):
        row, column = min(free, key=lambda cell: math.dist(positions[name], cell))
        free.remove((row, column))
        cells[name] = row, column
    return [cells[name] for name in channels]


def _least_moved(
    positions: dict[str, tuple[float, float]], cells: list[tuple[int, int]]
) -> dict[str, tuple[int, int]]:
    """On a crowded grid, placing electrodes in turn would push the last ones far from home."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    names = sorted(positions, key=electrode_key)
    # Ties go to the front, so that left and right settle them alike.
    costs = [[math.dist(positions[n], c) ** 2 * (1 + 1e-6 * c[0]) for c in cells] for n in names]
    return {
        names[one]: cells[cell] for one, cell in zip(*linear_sum_assignment(costs), strict=True)
    }
