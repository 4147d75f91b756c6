"""A convolution of five taps on the CPU, by Winograd's method: 8 products in place of 20.

Time is cut into tiles of four samples. Each tile and its margins are a polynomial, which is
multiplied with the kernel by its values at eight points.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.networks.winograd import values_at

TAPS, _TILE = 5, 4
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)  # and infinity


@cache
def _transforms(dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Of the kernel, the inputs and the outputs. Each has a row for every point."""
    values = partial(values_at, _POINTS)
    arrays = values(TAPS), np.linalg.inv(values(len(_POINTS) + 1)).T, values(_TILE)
    return tuple(torch.tensor(np.ascontiguousarray(a), dtype=dtype) for a in arrays)


def _padded(x: Tensor) -> Tensor:
    """From (n, n_times, width) to rows (…, width): each example's whole tiles, and one of zeros."""
    n, n_times, width = x.shape
    length = n_times + -n_times % _TILE + _TILE
    rows = x.new_empty(n * length + _TILE, width)
    own, margin = rows[:-_TILE].view(n, length, width), TAPS // 2
    own[:, margin : margin + n_times] = x
    own[:, :margin], own[:, margin + n_times :], rows[-_TILE:] = 0, 0, 0
    return rows


def _at_points(transform: Tensor, rows: Tensor, start: int = 0) -> Tensor:
    """From `_padded` rows (…, width) to (points, tiles, width)."""
    width, count = rows.shape[1], len(rows) // _TILE - 1
    shape, strides = (count, transform.shape[1], width), (_TILE * width, width, 1)
    tiles = rows.as_strided(shape, strides, start * width)
    return torch.bmm(transform.expand(count, -1, -1), tiles).transpose(0, 1)


def _convolved(values: Tensor, weights: Tensor, like: Tensor) -> Tensor:
    """From (points, tiles, n_inputs) and (points, n_inputs, width) to (n, n_times, width)."""
    sums, back = torch.bmm(values, weights).transpose(0, 1), _transforms(values.dtype)[2].T
    tiles = torch.bmm(back.expand(len(sums), -1, -1), sums)
    return tiles.view(len(like), -1, tiles.shape[2])[:, : like.shape[1]].contiguous()


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        """From (n, n_times, n_inputs) to (n, n_times, width), by (width, n_inputs, taps)."""
        kernel, inputs, _ = _transforms(x.dtype)
        values = _at_points(inputs, _padded(x))
        context.save_for_backward(values, weight)
        weights = (kernel @ weight.flatten(0, 1).T).unflatten(1, weight.shape[:2])
        return _convolved(values, weights.mT, x)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, Tensor]:
        """From `slope` (n, n_times, width) to gradients shaped like `forward`'s inputs."""
        (values, weight), (kernel, inputs, outputs) = (
            context.saved_tensors,
            _transforms(slope.dtype),
        )
        backwards = (kernel.flip(1) @ weight.flatten(0, 1).T).unflatten(1, weight.shape[:2])
        of_input = _convolved(_at_points(inputs, rows := _padded(slope)), backwards, slope)
        sums = torch.bmm(_at_points(outputs, rows, TAPS // 2).mT, values)
        return of_input, (sums.flatten(1).T @ kernel).view(weight.shape)
