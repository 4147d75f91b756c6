"""The 3D CNN's costliest layers, by winograd.c."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.networks.kernels import WIDTH, call
from models.networks.winograd import SIDE, Sink, along_one_side

_SHAPES = ((WIDTH, WIDTH, 3, 3, 5), (WIDTH, WIDTH, 2, 2, 3))


@cache
def _transforms(size: int) -> tuple[Tensor, ...]:
    """Of the whole kernel, and of one side of the inputs and of the outputs."""
    kernel, inputs, outputs = along_one_side(size)
    arrays = np.kron(kernel, kernel), inputs, outputs
    return tuple(torch.tensor(np.ascontiguousarray(a), dtype=torch.float32) for a in arrays)


class Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor, sink: Sink) -> Tensor:
        """From maps (n, n_times, 16 places, 16 channels) to the same shape."""
        if weight.shape not in _SHAPES or x.shape[2:] != (SIDE**2, WIDTH) or not len(x):
            raise ValueError(f"No kernel convolves {tuple(x.shape)} with {tuple(weight.shape)}.")
        kernel, inputs, outputs = _transforms(weight.shape[2])
        weights = kernel @ weight.flatten(2, 3).permute(2, 3, 1, 0).flatten(1)
        sizes, y = (weight.shape[4], *x.shape[:2]), torch.empty_like(x)
        call("winograd_forward", *sizes, x, inputs, weights, outputs, bias, y)
        context.save_for_backward(x)
        context.kept = sizes, weights, sink, weight, bias
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        """As `winograd.Convolution` does it, from `slope` (n, n_times, 16, 16)."""
        (sizes, weights, sink, weight, bias), [x] = context.kept, context.saved_tensors
        kernel, inputs, outputs = _transforms(side := weight.shape[2])
        slope, of_input, apart = slope.contiguous(), torch.empty_like(x), int(sink is not None)
        backwards = weights.view(len(kernel), -1, WIDTH, WIDTH).flip(1).mT.contiguous()
        sums = x.new_empty(len(x) if apart else 1, *weights.shape)
        call(
            "winograd_backward", *sizes, x, inputs, backwards, outputs, slope, apart, of_input, sums
        )
        kernels = torch.bmm(kernel.T.expand(len(sums), -1, -1), sums)
        of_weight = kernels.view(len(sums), side, side, -1, WIDTH, WIDTH).permute(0, 5, 4, 1, 2, 3)
        of_bias = slope.flatten(2).sum(dim=1).unflatten(1, (-1, WIDTH)).sum(dim=1)
        if sink is None:
            return of_input, of_weight[0], of_bias.sum(dim=0), None
        sink.update({weight: of_weight, bias: of_bias})
        return of_input, None, None, None
