"""How a kernel over a tiny map becomes weights between channels into which the map is folded."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

Places = tuple[tuple[int, int], ...]  # each one's row and column


def square(side: int) -> Places:
    """In blocks of 2×2, so that a stride of two reads neighbours in memory. If odd, by rows."""
    cells = [(row, column) for row in range(side) for column in range(side)]
    return tuple(cells if side % 2 else sorted(cells, key=lambda at: (at[0] // 2, at[1] // 2)))


@cache
def taps(sources: Places, side: int, size: int, stride: int) -> Tensor:
    """Which tap joins two places: (groups, places out, places in, the kernel's rows × columns).

    Without a stride the size is kept. An even kernel then has its padding last, as in Keras.
    """
    if size == stride:  # each place reads its own block, and no other
        joined = np.tile(np.eye(size * size), (side * side, 1, 1, 1))
    else:
        padding = (size - 1) // 2 if stride == 1 else 0
        offsets = np.array(sources) - stride * np.array(square(side))[:, None] + padding
        joined = (offsets[:, :, None] == np.array(list(np.ndindex(size, size)))).all(axis=-1)[None]
    with torch.inference_mode(False):
        return torch.tensor(joined, dtype=torch.float32, device="cpu")


@cache
def reaches(sources: Places, side: int, size: int, stride: int) -> tuple[Tensor, Tensor]:
    """The few sources that each place reads, and their taps. Unused slots have no tap."""
    [joined] = taps(sources, side, size, stride)
    read = joined.any(dim=2)
    with torch.inference_mode(False):
        chosen = read.argsort(dim=1, descending=True, stable=True)[:, : int(read.sum(dim=1).max())]
        return chosen.flatten(), joined.take_along_dim(chosen[:, :, None], dim=1)
