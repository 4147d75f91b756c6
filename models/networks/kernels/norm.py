"""Batch norm and group norm in training, each with its ReLU, by norm.c."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from models.networks.kernels import WIDTH, call
from models.networks.winograd import Sink

# Replaces each value of (n, width) by the mean of those that are normalised with it.
Pool = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _How:
    pool: Pool
    eps: float
    sink: Sink = None


class _Normalised(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, x: Tensor, weight: Tensor, bias: Tensor, how: _How
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From `x` (n, rows, width) to the same shape, and its mean and variance (n, width)."""
        means, variances = x.new_empty(2, len(x), len(weight))
        call("norm_moments", *x.shape, x, means, variances)
        mean = how.pool(means)
        variance = how.pool(variances + (means - mean).square())
        gain = weight * (scale := (variance + how.eps).rsqrt())
        shift, y = bias - mean * gain, torch.empty_like(x)
        call("norm_forward", *x.shape, x, gain, shift, y)
        context.save_for_backward(x)
        context.kept = how, weight, bias, gain, shift, mean.clone(), scale
        context.mark_non_differentiable(mean, variance)
        context.set_materialize_grads(False)
        return y, mean, variance

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        """From `slope` (n, rows, width) to the gradients of `forward`'s inputs."""
        (how, weight, bias, gain, shift, mean, scale), [x] = context.kept, context.saved_tensors
        given = *x.shape, x, gain, shift, slope.contiguous()
        (of_bias, of_weight), of_input = x.new_empty(2, *mean.shape), torch.empty_like(x)
        call("norm_sums", *given, mean, of_bias, of_weight)
        of_weight *= scale
        tilt = -scale * scale * how.pool(weight * of_weight) / x.shape[1]
        offset = -scale * how.pool(weight * of_bias) / x.shape[1] - mean * tilt
        call("norm_backward", *given, tilt, offset, of_input)
        if how.sink is None:
            return of_input, of_weight.sum(dim=0), of_bias.sum(dim=0), None
        how.sink.update({weight: of_weight, bias: of_bias})
        return of_input, None, None, None


def _applied(x: Tensor, layer: nn.Module, how: _How) -> tuple[Tensor, Tensor, Tensor]:
    """To maps (n, width, rows, columns), whose channels are last in memory afterwards."""
    last = x.permute(0, 2, 3, 1).contiguous()
    if x.shape[1:2] != layer.weight.shape or x.shape[1] % WIDTH:
        raise ValueError(f"A norm of {layer.weight.shape} cannot take {tuple(x.shape)}.")
    y, *moments = _Normalised.apply(last.flatten(1, 2), layer.weight, layer.bias, how)
    return y.view(last.shape).permute(0, 3, 1, 2), *moments


def rectified_batch_norm(x: Tensor, layer: _BatchNorm) -> Tensor:
    """Of maps (n, width, rows, columns). It moves the layer's statistics, as the layer would."""
    how = _How(lambda own: own.mean(dim=0).expand_as(own).contiguous(), layer.eps)
    y, mean, variance = _applied(x, layer, how)
    count, own = x.numel() // x.shape[1], dict(layer.named_buffers())
    own["num_batches_tracked"] += 1
    share = layer.momentum or 1 / int(own["num_batches_tracked"])
    own["running_mean"].lerp_(mean[0], share)
    own["running_var"].lerp_(variance[0] * count / (count - 1), share)
    return y


def rectified_group_norm(x: Tensor, layer: nn.GroupNorm, pool: Pool, sink: Sink) -> Tensor:
    """Of maps (n, width, rows, columns)."""
    return _applied(x, layer, _How(pool, layer.eps, sink))[0]
