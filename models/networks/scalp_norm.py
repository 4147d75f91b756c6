"""Group norm for the 3D CNN's maps, whose backward pass has each example's gradient anyway."""

from typing import Any

import torch
from torch import Tensor, nn

from models.networks.winograd import Sink


class _Normalised(torch.autograd.Function):
    """It works on (batch, times, places × channels), since short rows are slow."""

    @staticmethod
    def forward(context: Any, maps: Tensor, layer: "ScalpNorm") -> Tensor:
        x = maps.permute(0, 2, 3, 1).flatten(2)
        mean = layer.group_mean(layer.channel_sums(x), x)
        centred = x - layer.spread(mean, x)
        variance = layer.group_mean(layer.channel_sums(centred.square()), x)
        context.layer, context.sink, context.scale = (
            layer,
            layer.sink,
            (variance + layer.eps).rsqrt(),
        )
        context.save_for_backward(centred)
        gain, bias = (
            layer.spread(part, x) for part in (layer.weight * context.scale, layer.bias[None])
        )
        y = torch.empty_like(maps, memory_format=torch.channels_last)
        torch.addcmul(bias, centred, gain, out=y.permute(0, 2, 3, 1).view(x.shape))
        return y

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None]:
        layer, scale, [centred] = context.layer, context.scale, context.saved_tensors
        slope = slope.permute(0, 2, 3, 1).flatten(2)
        of_bias = layer.channel_sums(slope)
        of_weight = layer.channel_sums(slope * centred) * scale
        context.sink.update({layer.weight: of_weight, layer.bias: of_bias})
        shift = -scale * layer.group_mean(layer.weight * of_bias, slope)
        tilt = -scale * scale * layer.group_mean(layer.weight * of_weight, slope)
        shift, tilt, gain = (
            layer.spread(part, slope) for part in (shift, tilt, layer.weight * scale)
        )
        of_input = torch.addcmul(shift, centred, tilt).addcmul_(slope, gain)
        return of_input.unflatten(2, (-1, layer.num_channels)).permute(0, 3, 1, 2), None


class ScalpNorm(nn.GroupNorm):
    sink: Sink = None

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) if self.sink is None else _Normalised.apply(x, self)

    def channel_sums(self, x: Tensor) -> Tensor:
        return x.sum(dim=1).view(len(x), -1, self.num_channels).sum(dim=1)

    def group_mean(self, sums: Tensor, x: Tensor) -> Tensor:
        totals = sums.view(len(x), self.num_groups, -1).sum(dim=2)
        means = totals * (self.num_groups / x[0].numel())
        return means.repeat_interleave(self.num_channels // self.num_groups, dim=1)

    def spread(self, by_channel: Tensor, x: Tensor) -> Tensor:
        return by_channel.repeat(1, x.shape[2] // self.num_channels)[:, None]
