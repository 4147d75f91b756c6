"""A 3D convolution over a tiny scalp map and time, computed as one over time alone.

On maps of 4×4 and less, most taps of a 3D kernel meet only padding. So the map is folded into the
channels, with weights that are a fixed linear function of the kernel. The result is the same.
Maps are (batch, channels, times, places), whatever their order in memory.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks import folding, kernels, winograd
from models.networks.kernels import time_convolution
from models.networks.kernels import winograd as compiled

Size = tuple[int, int, int]  # rows, columns, times


class ScalpConv(nn.Conv3d):
    """From the places `sources` to a map of `side` × `side`."""

    sink: winograd.Sink = None

    def __init__(
        self,
        n_inputs: int,
        width: int,
        kernel: Size,
        stride: Size,
        sources: folding.Places,
        side: int,
    ) -> None:
        super().__init__(n_inputs, width, kernel, stride)
        self.sources, self.side = sources, side
        self.time_padding = kernel[2] // 2 if stride[2] == 1 else 0

    def by_winograd(self, x: Tensor) -> bool:
        """Whether Winograd's method is used. Of `x`, only the device matters and not the shape."""
        return winograd.is_exact(x) and self.stride[0] == 1 and self.side == winograd.SIDE

    @property
    def _along_time(self) -> dict[str, Any]:
        return {"stride": self.stride[2], "padding": self.time_padding}

    def _taps(self) -> Tensor:
        taps = folding.taps(self.sources, self.side, self.kernel_size[0], self.stride[0])
        return taps.to(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, n_inputs, n_times, n_sources) to (n, width, n_times_out, side²)."""
        bias = cast(Tensor, self.bias)
        if self.by_winograd(x) and kernels.are_used(x):
            x = x.permute(0, 2, 3, 1).contiguous()
            return compiled.Convolution.apply(x, self.weight, bias, self.sink).permute(0, 3, 1, 2)
        if self.by_winograd(x):
            x = x.permute(winograd.TIME_MAJOR).contiguous()
            y = winograd.Convolution.apply(x, self.weight, bias, self.sink)
            return y.permute(winograd.BATCH_MAJOR)
        if self.in_channels == 1 and not self.time_padding:
            return self._from_electrodes(x[:, 0], bias)
        if self.side > winograd.SIDE:
            return self._unfolded(x, bias)
        return self._folded(x.permute(0, 2, 3, 1), bias.repeat(self.side**2)).permute(0, 3, 1, 2)

    def _folded(self, x: Tensor, bias: Tensor) -> Tensor:
        """From (n, n_times, n_sources, n_inputs) to (n, n_times_out, side², width).

        `bias` is (side² × width,).
        """
        taps, (width, n_inputs, _, _, delays) = self._taps(), self.weight.shape
        groups, n_out, n_in, _ = taps.shape
        folded = taps.flatten(0, 2) @ self.weight.permute(2, 3, 0, 4, 1).flatten(2).flatten(0, 1)
        if kernels.are_used(x):
            kernel = folded.view(groups, n_out, n_in, width, delays, n_inputs)[0]
            kernel = kernel.permute(3, 1, 4, 0, 2).reshape(delays, -1, n_out * width)
            # Each example's gradient comes from a formula, so their sum would be wasted.
            kernel = kernel if self.sink is None else kernel.detach()
            y = time_convolution.convolve(_grouped(x, groups), kernel, **self._along_time)
            return (y.flatten(2) + bias).unflatten(2, (-1, width))
        folded = folded.view(groups * n_out, n_in, width * delays, n_inputs).transpose(1, 2)
        folded = folded.reshape(-1, 1, delays, n_in * n_inputs)
        x, folded = (one.permute(0, 3, 1, 2) for one in (x.flatten(2)[:, None], folded))
        y = functional.conv2d(
            x, folded, bias, (1, self.stride[2]), (0, self.time_padding), 1, groups
        )
        return y.permute(0, 2, 3, 1)[:, 0].unflatten(2, (-1, width))

    def _unfolded(self, x: Tensor, bias: Tensor) -> Tensor:
        """On a larger map, whose side is odd, folding would multiply mostly zeros.

        From (n, n_inputs, n_times, side²) to (n, width, n_times, side²). `bias` is (width,).
        """
        size = self.kernel_size[0]
        x = x.unflatten(3, (self.side, self.side)).contiguous(memory_format=torch.channels_last_3d)
        padding = self.time_padding, size // 2, size // 2
        y = functional.conv3d(x, self.weight.permute(0, 1, 4, 2, 3), bias, padding=padding)
        return y[..., -self.side :, -self.side :].flatten(3)  # an even kernel has its padding last

    def _from_electrodes(self, x: Tensor, bias: Tensor) -> Tensor:
        """Most of the grid is empty, so each place multiplies only the electrodes under it.

        From (n, n_times, n_chans) to (n, width, n_times_out, side²). `bias` is (width,).
        """
        chosen, taps = folding.reaches(self.sources, self.side, self.kernel_size[0], self.stride[0])
        weights = taps.to(self.weight) @ self.weight.flatten(1, 3).permute(1, 2, 0).flatten(1)
        windows = x.unfold(1, self.kernel_size[2], self.stride[2]).permute(2, 3, 1, 0).contiguous()
        under = windows.index_select(0, chosen.to(x.device)).view(
            len(taps), -1, windows[0, 0].numel()
        )
        y = bias.baddbmm(under.mT, weights.view(len(taps), -1, len(bias)))
        return y.unflatten(1, windows.shape[2:]).permute(winograd.BATCH_MAJOR)

    def example_gradients(self, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Of the weight and the bias, given the input and the loss's gradient at the output.

        On a map of one place, the kernel is cut down to the one tap that meets no padding.

        `x` is (n, n_inputs, n_times, n_sources) and `slope` is (n, width, n_times_out, side²). The
        results are (n, width, n_inputs, rows, columns, delays) and (n, width).
        """
        x, slope = x.permute(0, 2, 3, 1), slope.permute(0, 2, 3, 1)
        taps, (batch, _, _, width) = self._taps(), slope.shape
        (groups, n_out, n_in, _), (_, n_inputs, _, _, delays) = taps.shape, self.weight.shape
        of_bias = slope.sum(dim=1).sum(dim=1)
        folded = self._folded_gradients(_grouped(x, groups), _grouped(slope, groups))
        if self.side == 1 or groups > 1:  # each place that is read has a tap of its own
            side = math.isqrt(n_in)
            return folded.unflatten(2, (side, side, n_inputs)).permute(0, 5, 4, 2, 3, 1), of_bias
        folded = folded.reshape(batch * delays, n_in, n_inputs, n_out, width).permute(0, 3, 1, 2, 4)
        joins = taps.flatten(0, 2).T.expand(len(folded), -1, -1)
        own = torch.bmm(joins, folded.reshape(len(folded), n_out * n_in, -1))
        own = own.view(batch, delays, *self.kernel_size[:2], n_inputs, width)
        return own.permute(0, 5, 4, 2, 3, 1), of_bias

    def _folded_gradients(self, x: Tensor, slope: Tensor) -> Tensor:
        """From two (n, n_times, groups, channels) to (n, delays, channels in, channels out)."""
        delays, times = self.kernel_size[2], slope.shape[1]
        with torch.enable_grad():  # this is training
            if kernels.are_used(x):
                return time_convolution.kernel_gradients(x, slope, delays, **self._along_time)
        if self.time_padding:
            x = functional.pad(x, (0, 0, 0, 0, self.time_padding, self.time_padding))
        folded = x.new_empty(delays, len(x), x.shape[3], slope.shape[3])
        for delay, total in enumerate(folded):
            delayed = x[:, delay :: self.stride[2]][:, :times]
            for group in range(x.shape[2]):  # they all share one kernel
                total.baddbmm_(delayed[:, :, group].mT, slope[:, :, group], beta=min(group, 1))
        return folded.transpose(0, 1)


def _grouped(maps: Tensor, groups: int) -> Tensor:
    """From (n, n_times, n_places, width) to (n, n_times, groups, channels)."""
    return maps.reshape(*maps.shape[:2], groups, -1)


def widened(kernel: Tensor, weight: Tensor) -> Tensor:
    """A kernel that `example_gradients` cut down, with its zeros put back.

    From (..., width, n_inputs, 1, 1, delays) to the rows and columns of `weight`, which is
    (width, n_inputs, rows, columns, delays). A whole kernel is returned as it is.
    """
    if kernel.shape[-weight.ndim :] == weight.shape:
        return kernel
    return functional.pad(kernel, (0, 0, *[(weight.shape[2] - 1) // 2, weight.shape[2] // 2] * 2))
