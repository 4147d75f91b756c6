"""A norm and then a ReLU, on maps in the order that the 3D CNN keeps them in on the CPU."""

from typing import Any

import torch
from torch import Tensor, nn

from models.networks import kernels
from models.networks.kernels.norm import rectified_batch_norm, rectified_group_norm
from models.networks.winograd import BATCH_MAJOR, TIME_MAJOR, Sink


class ScalpBatchNorm(nn.BatchNorm1d):
    def forward(self, x: Tensor) -> Tensor:
        """Normalise and rectify maps (n, width, n_times, n_places), which keep their shape."""
        if self.training and kernels.are_used(x):
            return rectified_batch_norm(x, self)
        there, back = (
            (TIME_MAJOR, BATCH_MAJOR) if x.stride(3) > x.stride(0) else ((0, 2, 3, 1), (0, 3, 1, 2))
        )
        x = x.permute(there)
        return super().forward(x.reshape(-1, self.num_features)).relu_().view(x.shape).permute(back)


class _Normalised(torch.autograd.Function):
    """On (places × times, batch, channels). Its backward pass has each example's gradient."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, weight: Tensor, bias: Tensor, layer: "ScalpGroupNorm"
    ) -> Tensor:
        """Normalise `x` (n_places × n_times, n, width). `weight` and `bias` are (width,)."""
        # Batch norm's kernels sum over each (example, channel) without making a copy.
        found = torch.batch_norm_update_stats(x.flatten(1), None, None, 0)
        means, variances = (by_column.view(x.shape[1:]) for by_column in found)
        mean = layer.group_mean(means)
        scale = (layer.group_mean(variances + (means - mean).square()) + layer.eps).rsqrt()
        context.save_for_backward(x, mean, scale)
        context.layer, context.sink = layer, layer.sink
        return torch.addcmul(bias - mean * weight * scale, x, weight * scale)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        """From `slope` (n_places × n_times, n, width) to the gradients of `forward`'s inputs."""
        layer, (x, mean, scale) = context.layer, context.saved_tensors
        ones, moments = torch.ones_like(mean).flatten(), (mean.flatten(), scale.flatten())
        found = torch.ops.aten.native_batch_norm_backward(
            slope.flatten(1), x.flatten(1), ones, None, None, *moments, True, 0, [False, True, True]
        )
        of_weight, of_bias = (by_column.view(mean.shape) for by_column in found[1:])
        shift = -scale * layer.group_mean(layer.weight * of_bias / len(x))
        tilt = -scale * scale * layer.group_mean(layer.weight * of_weight / len(x))
        of_input = torch.addcmul(shift - mean * tilt, x, tilt).addcmul_(slope, layer.weight * scale)
        if context.sink is None:
            return of_input, of_weight.sum(dim=0), of_bias.sum(dim=0), None
        context.sink.update({layer.weight: of_weight, layer.bias: of_bias})
        return of_input, None, None, None


class ScalpGroupNorm(nn.GroupNorm):
    sink: Sink = None

    def forward(self, x: Tensor) -> Tensor:
        """Normalise and rectify maps (n, width, n_times, n_places), which keep their shape."""
        if self.sink is None and not x.is_cpu:
            return super().forward(x).relu_()
        if kernels.are_used(x):
            return rectified_group_norm(x, self, self.group_mean, self.sink)
        x = x.permute(TIME_MAJOR).contiguous().to(self.weight.dtype)
        y = _Normalised.apply(x.flatten(0, 1), self.weight, self.bias, self).relu_()
        return y.view(x.shape).permute(BATCH_MAJOR)

    def group_mean(self, by_channel: Tensor) -> Tensor:
        """Replace each value of (n, width) by the mean over its group of channels."""
        means = by_channel.view(len(by_channel), self.num_groups, -1).mean(dim=2)
        return means.repeat_interleave(self.num_channels // self.num_groups, dim=1)
