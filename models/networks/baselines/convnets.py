"""The convolutional baselines, at the sizes that Zhang et al., Neural Networks 2021, compare.

Maps are (batch, filters, 1, times), because only 2D layers can keep their channels last. Opacus
has to see each layer called, so its build takes the plain way through the same weights.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks.layers import norm_layer, require_samples
from models.spec import ModelSpec

_LOG_FLOOR = 1e-6


def _as_map(x: Tensor) -> Tensor:
    """From (n, n_chans, n_times) to (n, n_chans, 1, n_times), with channels last in memory."""
    return x[:, :, None].contiguous(memory_format=torch.channels_last)


def _keep_length(kernel: int) -> nn.Module:
    return nn.ZeroPad1d(((kernel - 1) // 2, kernel // 2))


class TimeThenSpace(nn.Module):
    """Filters over time, then over electrodes, with nothing between: together, one convolution.

    That one never holds a map per electrode and filter. The norm that follows supplies the bias.
    """

    def __init__(self, n_chans: int, width: int, kernel: int, *, plain: bool) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, width, (1, kernel), bias=False)
        self.spatial = nn.Conv2d(width, width, (n_chans, 1), bias=False)
        self.plain = plain

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, width, 1, n_times − kernel + 1)."""
        if self.plain:
            return self.spatial(self.temporal(x[:, None]))
        kernel = self.spatial.weight[..., 0].mT @ self.temporal.weight.flatten(1)
        return functional.conv2d(_as_map(x), kernel[:, :, None])


class SpaceThenTime(nn.Module):
    """EEGNet's first block. Its two filters commute, and this order filters fewer signals."""

    def __init__(self, n_chans: int, bands: int, depth: int, kernel: int, *, plain: bool) -> None:
        super().__init__()
        self.spatial = nn.Conv2d(n_chans, bands * depth, 1, bias=False)
        self.temporal = nn.Conv2d(bands, bands, (1, kernel), groups=bands, bias=False)
        self.pad, self.depth, self.plain = _keep_length(kernel), depth, plain

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, bands × depth, 1, n_times)."""
        x = self.spatial(_as_map(self.pad(x)))
        if self.plain:
            return self.temporal(x.reshape(len(x), -1, self.depth, x.shape[3])).reshape(
                *x.shape[:3], -1
            )
        kernels = self.temporal.weight.repeat_interleave(self.depth, dim=0)
        return functional.conv2d(x, kernels, groups=len(kernels))


class ShallowNet(nn.Module):
    """Schirrmeister et al., 2017: the logarithm of band power, with learned filters."""

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        width, kernel, stride = 40, 25, 15
        require_samples(spec, kernel)
        n_times = spec.n_times - kernel + 1
        span = min(75, n_times)
        self.filters = TimeThenSpace(spec.n_chans, width, kernel, plain=opacus)
        self.norm = norm_layer(spec.norm, width, dims=2)
        self.pool = nn.AvgPool2d((1, span), (1, stride))
        self.dropout = nn.Dropout(0.5)
        self.classifier = nn.Linear(width * ((n_times - span) // stride + 1), spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        power = self.pool(self.norm(self.filters(x)).square())
        return self.classifier(self.dropout(power.clamp(min=_LOG_FLOOR).log().flatten(1)))


class DeepNet(nn.Module):
    """Schirrmeister et al.'s DeepConvNet, with kernels of 5 and pools of 2 for short windows."""

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        widths, kernel = (25, 50, 100, 200), 5
        require_samples(spec, 2 ** len(widths))
        padding = 0 if spec.n_times >= 76 else kernel // 2  # a shorter window would vanish
        filters = [
            TimeThenSpace(spec.n_chans, widths[0], kernel, plain=opacus),
            *(nn.Conv2d(*sizes, (1, kernel), bias=False) for sizes in pairwise(widths)),
        ]
        self.blocks, n_times = nn.Sequential(), spec.n_times
        for layer, width in zip(filters, widths, strict=True):
            self.blocks.append(
                nn.Sequential(
                    nn.ZeroPad1d(padding) if padding else nn.Identity(),
                    layer,
                    norm_layer(spec.norm, width, dims=2),
                    nn.MaxPool2d((1, 2)),  # ELU only rises, so it can follow on half as much
                    nn.ELU(),
                    nn.Dropout(0.5),
                )
            )
            n_times = (n_times + 2 * padding - kernel + 1) // 2
        self.classifier = nn.Linear(widths[-1] * n_times, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.blocks(x).flatten(1))


class EEGNet(nn.Module):
    """EEGNet-8,2 of Lawhern et al., 2018, with its dropout for training across subjects.

    It lacks the norm between the first two filters, whose scale and shift the next norm undoes.
    """

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        bands, depth, width, separable = 8, 2, 16, 16
        require_samples(spec, 8)
        kernel = min(max(round(spec.sfreq / 2), 1), spec.n_times)
        span = min(8, spec.n_times // 4)
        self.blocks = nn.Sequential(
            SpaceThenTime(spec.n_chans, bands, depth, kernel, plain=opacus),
            norm_layer(spec.norm, width, dims=2),
            nn.ELU(),
            nn.AvgPool2d((1, 4)),
            nn.Dropout(0.25),
            _keep_length(separable),
            nn.Conv2d(width, width, (1, separable), groups=width, bias=False),
            nn.Conv2d(width, width, 1, bias=False),
            norm_layer(spec.norm, width, dims=2),
            nn.ELU(),
            nn.AvgPool2d((1, span)),
            nn.Dropout(0.25),
        )
        self.classifier = nn.Linear(width * (spec.n_times // 4 // span), spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.blocks(x).flatten(1))


class DeepCNN(nn.Module):
    """Fahimi et al., 2019: three convolutions over time and two dense layers, with no norm."""

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        require_samples(spec, 18)  # leaves one time step
        self.layers = nn.Sequential(
            nn.Conv2d(spec.n_chans, 60, (1, 4), (1, 2)),
            nn.MaxPool2d((1, 2)),
            nn.ReLU(),
            nn.Conv2d(60, 40, (1, 3)),
            nn.ReLU(),
            nn.Conv2d(40, 20, (1, 2)),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(0.2),
            nn.Linear(20 * ((spec.n_times - 2) // 4 - 3), 100),
            nn.ReLU(),
            nn.Dropout(0.3),
        )
        self.classifier = nn.Linear(100, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.layers(_as_map(x)))


NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "shallownet": ShallowNet,
    "deepnet": DeepNet,
    "eegnet": EEGNet,
    "deepcnn": DeepCNN,
}
