"""A convolution along time, by time_convolution.c."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from models.networks.kernels import ROWS, WIDTH, call


def convolve(x: Tensor, kernel: Tensor, *, stride: int = 1, padding: int = 0) -> Tensor:
    """From (n, n_times, groups, n_inputs) to (n, n_steps, groups, n_outputs).

    `kernel` is (delays, n_inputs, n_outputs), the same for every group.
    """
    return _Convolution.apply(x.contiguous(), kernel, stride, padding)


def kernel_gradients(
    x: Tensor, slope: Tensor, delays: int, *, stride: int, padding: int, apart: bool = True
) -> Tensor:
    """From `convolve`'s input and the slope at its output to (n, delays, n_inputs, n_outputs).

    Unless `apart`, they are summed over the examples, and n is 1.
    """
    sizes = _sizes(x, (delays, x.shape[3], slope.shape[3]), stride, padding)
    if slope.shape[:3] != (len(x), sizes[4], x.shape[2]):
        raise ValueError(f"A slope of {tuple(slope.shape)} does not fit {tuple(x.shape)}.")
    sums = x.new_empty(len(x) if apart else 1, sizes[-1], slope.shape[3])
    _call("time_correlate", sizes, x.contiguous(), slope.contiguous(), int(apart), sums)
    return sums[:, : delays * x.shape[3]].unflatten(1, (delays, -1))


def _sizes(x: Tensor, kernel: tuple[int, ...], stride: int, padding: int) -> tuple[int, ...]:
    """In the order of the C functions' SIZES."""
    (delays, n_inputs, n_outputs), n_times = kernel, x.shape[1]
    steps = (n_times + 2 * padding - delays) // stride + 1
    if x.shape[3] != n_inputs or n_outputs % WIDTH or steps < 1 or not x.numel():
        raise ValueError(f"No kernel convolves {tuple(x.shape)} with {tuple(kernel)}.")
    return (
        *x.shape,
        steps,
        n_outputs,
        stride,
        padding,
        delays * n_inputs + -delays * n_inputs % WIDTH,
    )


def _call(name: str, sizes: tuple[int, ...], *arguments: Tensor | int) -> None:
    _, n_times, _, n_inputs, steps, n_outputs, stride, padding, depth = sizes
    strip = torch.zeros(
        (n_times + 2 * padding + ROWS * stride) * n_inputs + depth, dtype=torch.float32
    )
    call(name, *sizes, strip, strip.new_zeros(steps + ROWS, n_outputs), *arguments)


def _panels(matrix: Tensor) -> Tensor:
    """From (rows, columns) to (columns / 16, rows, 16)."""
    return matrix.unflatten(1, (-1, WIDTH)).transpose(0, 1).contiguous()


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, kernel: Tensor, stride: int, padding: int) -> Tensor:
        """As `convolve`, from (n, n_times, groups, n_inputs)."""
        sizes, weights = _sizes(x, kernel.shape, stride, padding), kernel.flatten(0, 1)
        if len(weights) < sizes[-1]:
            weights = functional.pad(weights, (0, 0, 0, sizes[-1] - len(weights)))
        y = x.new_empty(len(x), sizes[4], x.shape[2], kernel.shape[2])
        _call("time_convolve", sizes, x, _panels(weights), y)
        context.save_for_backward(x, weights)
        context.kept = sizes, len(kernel), {"stride": stride, "padding": padding}
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        """From `slope` (n, n_steps, groups, n_outputs) to the gradients of `forward`'s inputs."""
        (x, weights), (sizes, delays, options) = context.saved_tensors, context.kept
        slope, of_input, of_kernel = slope.contiguous(), None, None
        if context.needs_input_grad[0]:
            _call("time_spread", sizes, slope, _panels(weights.T), of_input := torch.empty_like(x))
        if context.needs_input_grad[1]:
            [of_kernel] = kernel_gradients(x, slope, delays, **options, apart=False)
        return of_input, of_kernel, None, None
