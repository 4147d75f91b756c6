"""The 3D CNN's costliest layers on the CPU, by Winograd's method over the 4×4 map.

Map and kernel multiply as polynomials, by their values at a few points: 36 products in place of
144. Time is convolved directly, by one matrix product per delay. Maps here are (batch, times,
places, channels), and a few examples are worked on at once, to stay in the processor's cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.networks.folding import square

SIDE = 4
_POINTS = (0, 1, -1, 2, -0.5)  # with infinity, those that lose least in single precision
_CACHED_TIMES = 800
# A layer that is given one puts each example's gradients there, by parameter, and sums none.
Sink = dict[Tensor, Tensor] | None


@dataclass(frozen=True)
class Transforms:
    """Each has a row for every point."""

    kernel: Tensor
    inputs: Tensor
    outputs: Tensor


@cache
def _transforms(size: int, dtype: torch.dtype) -> Transforms:
    count = SIDE + size - 1

    def values(length: int) -> np.ndarray:
        finite = np.vander(_POINTS[: count - 1], length, increasing=True)
        return np.vstack([finite, np.eye(length)[-1]])

    along = values(size)[:, ::-1], values(SIDE), np.linalg.inv(values(count))[size // 2 :][:SIDE].T
    kernel, inputs, outputs = (np.kron(matrix, matrix) for matrix in along)
    order = [row * SIDE + column for row, column in square(SIDE)]
    arrays = kernel, inputs[:, order], outputs[:, order]
    return Transforms(*(torch.tensor(np.ascontiguousarray(a), dtype=dtype) for a in arrays))


def _pieces(*maps: Tensor) -> Iterator[tuple[Tensor, ...]]:
    size = max(_CACHED_TIMES // maps[0].shape[1], 1)
    return zip(*(one.split(size) for one in maps), strict=True)


def _at_points(transform: Tensor, maps: Tensor, delays: int) -> Tensor:
    """(delays, points, rows, channels). The examples lie end to end with zeros between them, so
    each delay is the same memory from a later start."""
    count, times, places, width = maps.shape
    padded = maps.new_zeros(places, count, times + delays - 1, width)
    padded[:, :, delays // 2 : delays // 2 + times] = maps.permute(2, 0, 1, 3)
    points, size = len(transform), padded[0].numel()
    values = maps.new_empty(points * size + delays * width)
    values[points * size :] = 0
    torch.mm(transform, padded.view(places, size), out=values[: points * size].view(points, size))
    return values.as_strided((delays, points, size // width, width), (width, size, width, 1))


def _convolved(values: Tensor, weights: Tensor, transform: Tensor, like: Tensor) -> Tensor:
    sums = torch.bmm(values[0], weights[0])
    for delay in range(1, len(weights)):
        sums.baddbmm_(values[delay], weights[delay])
    count, times, places, width = like.shape
    maps = (transform.T @ sums.flatten(1)).view(places, count, -1, width)
    return maps[:, :, :times].permute(1, 2, 0, 3)


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor, sink: Sink) -> Tensor:
        to, delays = _transforms(weight.shape[2], x.dtype), weight.shape[4]
        weights = torch.einsum("pt,dctk->kpcd", to.kernel, weight.flatten(2, 3)).contiguous()
        context.save_for_backward(x, weights)
        context.sink, context.parameters = sink, (weight, bias)
        y = x.new_empty(*x.shape[:3], len(bias))
        for source, target in _pieces(x, y):
            values = _at_points(to.inputs, source, delays)
            torch.add(_convolved(values, weights, to.outputs, target), bias, out=target)
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        (x, weights), (weight, bias) = context.saved_tensors, context.parameters
        to, delays = _transforms(weight.shape[2], x.dtype), len(weights)
        of_input, of_weights = x.new_empty(x.shape), torch.zeros_like(weights)
        backwards, apart = weights.flip(0).mT.contiguous(), []
        for source, given, target in _pieces(x, slope, of_input):
            slopes = _at_points(to.outputs, given, delays)
            target.copy_(_convolved(slopes, backwards, to.inputs, target))
            values = _at_points(to.inputs, source, delays)
            if context.sink is None:
                for delayed, total in zip(values, of_weights, strict=True):
                    total.baddbmm_(delayed.mT, slopes[delays // 2])
            else:
                apart.append(_by_example(values, slopes, to.kernel, len(source)))
        of_bias = slope.sum(dim=1).sum(dim=1)
        if context.sink is None:
            of_weight = torch.einsum("pt,kpcd->dctk", to.kernel, of_weights).reshape(weight.shape)
            return of_input, of_weight, of_bias.sum(dim=0), None
        context.sink.update({weight: as_kernels(torch.cat(apart, dim=1), weight), bias: of_bias})
        return of_input, None, None, None


def _by_example(values: Tensor, slopes: Tensor, transform: Tensor, count: int) -> Tensor:
    delays, points, rows, _ = values.shape
    # Without the rows between examples, or one that is not finite would spoil its neighbour.
    values, slopes = (
        both.view(delays, points * count, rows // count, -1)[:, :, : rows // count - delays + 1]
        for both in (values, slopes)
    )
    kernels = [transform.T @ torch.bmm(v.mT, slopes[delays // 2]).view(points, -1) for v in values]
    return torch.stack(kernels).unflatten(2, (count, -1)).transpose(1, 2)


def as_kernels(gradients: Tensor, weight: Tensor) -> Tensor:
    """A view of (delays, examples, rows, columns, channels in, out) in the shape of `weight`."""
    width, n_inputs, rows, columns, delays = weight.shape
    return gradients.view(delays, -1, rows, columns, n_inputs, width).permute(1, 5, 4, 2, 3, 0)
