"""The 3D CNN's costliest layers on the CPU, by Winograd's method over the 4×4 map.

Map and kernel multiply as polynomials, by their values at a few points: 36 products in place of
144. Time is convolved directly, by one matrix product per delay. Maps here are
(places, times, batch, channels), so that a delay is the same memory from a later start.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.networks.folding import square

# A layer that is given one puts each example's gradients there, by parameter, and sums none.
Sink = dict[Tensor, Tensor] | None
SIDE = 4
TIME_MAJOR = (3, 2, 0, 1)  # from (batch, channels, times, places)
BATCH_MAJOR = (2, 3, 1, 0)  # and back

_POINTS = (0, 1, -1, 2, -0.5)  # with infinity, those that lose least in single precision
_CACHED_ROWS = 1600  # times × batch; so many are worked on at once, to stay in the cache


@dataclass(frozen=True)
class Transforms:
    """Each has a row for every point."""

    kernel: Tensor
    inputs: Tensor
    outputs: Tensor


def is_exact(x: Tensor) -> bool:
    """Winograd's method magnifies rounding, which bfloat16 cannot afford. `x` has any shape."""
    return x.is_cpu and not torch.is_autocast_enabled("cpu")


def values_at(points: Sequence[float], length: int) -> np.ndarray:
    """From a polynomial's coefficients to its values there and at infinity, (n + 1, length)."""
    return np.vstack([np.vander(points, length, increasing=True), np.eye(length)[-1]])


def along_one_side(size: int) -> tuple[np.ndarray, ...]:
    """In one dimension, the transforms of a kernel of that size, the inputs and the outputs."""
    count = SIDE + size - 1
    values = partial(values_at, _POINTS[: count - 1])
    return values(size)[:, ::-1], values(SIDE), np.linalg.inv(values(count))[size // 2 :][:SIDE].T


@cache
def _transforms(size: int, dtype: torch.dtype) -> Transforms:
    kernel, inputs, outputs = (np.kron(matrix, matrix) for matrix in along_one_side(size))
    order = [row * SIDE + column for row, column in square(SIDE)]
    arrays = kernel, inputs[:, order], outputs[:, order]
    return Transforms(*(torch.tensor(np.ascontiguousarray(a), dtype=dtype) for a in arrays))


def _stretches(maps: Tensor) -> list[slice]:
    """Slices of time in maps (n_places, n_times, n, width), each sized for the cache."""
    times, size = maps.shape[1], max(_CACHED_ROWS // maps.shape[2], 16)
    return [slice(start, min(start + size, times)) for start in range(0, times, size)]


def _at_points(transform: Tensor, maps: Tensor, stretch: slice, delays: int) -> Sequence[Tensor]:
    """For each delay, (points, times × batch, channels)."""
    _, times, batch, width = maps.shape
    first, last = stretch.start - delays // 2, stretch.stop + delays // 2
    values = maps.new_empty(len(transform), last - first, batch, width)
    inside = slice(max(-first, 0), min(last, times) - first)
    values[:, : inside.start], values[:, inside.stop :] = 0, 0
    torch.mm(transform, maps[:, max(first, 0) : last].flatten(1), out=values[:, inside].flatten(1))
    shape = delays, len(transform), (stretch.stop - stretch.start) * batch, width
    return values.as_strided(shape, (batch * width, values.stride(0), width, 1)).unbind()


def _convolve(values: Sequence[Tensor], weights: Tensor, transform: Tensor, out: Tensor) -> None:
    """Write the convolution of one stretch to `out`, which is (n_places, n_times, n, width).

    `values` holds (n_points, n_times × n, n_inputs) for each delay. `weights` is
    (delays, n_points, n_inputs, width), and `transform` is (n_points, n_places).
    """
    sums = torch.bmm(values[0], weights[0])
    for delay in range(1, len(weights)):
        sums.baddbmm_(values[delay], weights[delay])
    torch.mm(transform.T, sums.flatten(1), out=out.flatten(1))


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor, sink: Sink) -> Tensor:
        """From maps (n_places, n_times, n, n_inputs) to (n_places, n_times, n, width).

        `weight` is (width, n_inputs, rows, columns, delays), and `bias` is (width,).
        """
        to, delays = _transforms(weight.shape[2], x.dtype), weight.shape[4]
        weights = to.kernel @ weight.flatten(2, 3).permute(3, 2, 1, 0).flatten(2)
        weights = weights.unflatten(2, (-1, len(bias)))
        y, kept = x.new_empty(*x.shape[:3], len(bias)), []
        for stretch in _stretches(x):
            kept.append(_at_points(to.inputs, x, stretch, delays))
            _convolve(kept[-1], weights, to.outputs, y[:, stretch])
            y[:, stretch].flatten(2).add_(bias.repeat(x.shape[2]))
        context.kept = to, weights, kept, sink, weight, bias
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        """From `slope` (n_places, n_times, n, width) to gradients shaped like `forward`'s inputs.

        With a sink, those of the weight and the bias go there, with n in front.
        """
        to, weights, kept, sink, weight, bias = context.kept
        slope, (delays, points, n_inputs, width) = slope.contiguous(), weights.shape
        apart = 1 if sink is None else slope.shape[2]
        of_input = slope.new_empty(*slope.shape[:3], n_inputs)
        sums = slope.new_empty(delays, points * apart, n_inputs, width)
        backwards = weights.flip(0).mT.contiguous()
        for stretch, values in zip(_stretches(slope), kept, strict=True):
            slopes = _at_points(to.outputs, slope, stretch, delays)
            _convolve(slopes, backwards, to.inputs, of_input[:, stretch])
            given = slopes[delays // 2]
            if sink is not None:
                values, given = _by_example(values, given, apart)
            for delayed, total in zip(values, sums, strict=True):
                total.baddbmm_(delayed.mT, given, beta=min(stretch.start, 1))
        kernels = (to.kernel.T @ sums.view(delays, points, -1)).unflatten(2, (apart, -1))
        of_weight = as_kernels(kernels.transpose(1, 2), weight)
        of_bias = slope.flatten(0, 1).sum(dim=0)
        if sink is None:
            return of_input, of_weight[0], of_bias.sum(dim=0), None
        sink.update({weight: of_weight, bias: of_bias})
        return of_input, None, None, None


def _by_example(
    values: Sequence[Tensor], slopes: Tensor, batch: int
) -> tuple[list[Tensor], Tensor]:
    """Copies in which each example counts as a point of its own.

    Each of `values`, and `slopes`, goes from (n_points, n_times × batch, channels) to
    (n_points × batch, n_times, channels).
    """
    points, rows, width = values[0].shape
    times, strides = rows // batch, (values[0].stride(0), width, batch * width, 1)
    whole = (
        values[0].as_strided((points, batch, times + len(values) - 1, width), strides).flatten(0, 1)
    )
    slopes = slopes.unflatten(1, (times, batch)).transpose(1, 2).flatten(0, 1)
    return [whole[:, delay : delay + times] for delay in range(len(values))], slopes


def as_kernels(gradients: Tensor, weight: Tensor) -> Tensor:
    """A view of (delays, examples, rows, columns, channels in, out) in the shape of `weight`."""
    width, n_inputs, rows, columns, delays = weight.shape
    return gradients.view(delays, -1, rows, columns, n_inputs, width).permute(1, 5, 4, 2, 3, 0)
