"""The three networks as bases: one set of weights for any montage and window, at 128 Hz.

Each begins with learned filters along time, whose power is pooled. The paper's blocks follow, and
give a few outputs for each channel, which are laid out as `tangent`'s are: by band, then by place.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from models.montage import grid_cells
from models.networks.camnn import Residual
from models.networks.layers import lstm_layer, norm_layer, require_samples
from models.networks.secnn_lstm import conv_block
from models.spec import ModelSpec, Norm

PRESETS = {"base": False, "base-pairs": True}  # whether each pair of channels has outputs too
SFREQ = 128.0
GROUPS = 6  # outputs for each channel
_WIDTH, _KERNEL, _STRIDE, _FRAMES = 32, 50, 2, 8
SHORTEST = _KERNEL + _STRIDE * (_FRAMES - 1)  # samples
_FLOOR = 1e-5  # of a map's power, where the window's is 1
_DECODER_STEPS = 4


class BaseNetwork(nn.Module):
    """A first convolution along time, its pooling, and the head. Subclasses have the rest."""

    n_bands = GROUPS
    first = ("stem", "norm")  # the layers that `encode` uses

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        require_samples(spec, SHORTEST)
        self.has_pairs = PRESETS[spec.preset]
        self.stem = nn.Linear(_KERNEL, _WIDTH, bias=False)  # twice as quick as nn.Conv1d
        self.norm = norm_layer(spec.norm, _WIDTH, dims=2)
        n_places = spec.n_chans**2 if self.has_pairs else spec.n_chans
        self.classifier = nn.Linear(GROUPS * n_places, spec.n_outputs)
        nn.init.zeros_(self.classifier.weight)  # as for `tangent`, a random start only adds noise
        nn.init.zeros_(self.classifier.bias)

    def body(self, x: Tensor) -> Tensor:
        """From pooled maps (n, width, n_chans, frames) to (n, groups, n_chans)."""
        raise NotImplementedError

    def _maps(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) of any gain to (n, n_chans, steps, width)."""
        x = x - x.mean(dim=2, keepdim=True)
        x = x / (x.square().mean(dim=(1, 2), keepdim=True) + 1e-20).sqrt()
        return self.stem(x.unfold(2, _KERNEL, _STRIDE).contiguous())

    def _pooled(self, maps: Tensor) -> Tensor:
        """From `_maps` to the logarithm of their power, (n, width, n_chans, frames)."""
        frames = maps[:, :, : maps.shape[2] // _FRAMES * _FRAMES].unflatten(2, (_FRAMES, -1))
        return self.norm((frames.square().mean(dim=3) + _FLOOR).log().permute(0, 3, 1, 2))

    def encode(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, width, n_chans, frames)."""
        return self._pooled(self._maps(x))

    def decode(self, x: Tensor) -> Tensor:
        """From `encode`'s maps to (n, groups × n_chans)."""
        return relative(self.body(x)).flatten(1)

    def features(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to what the last layer reads, (n, n_features)."""
        own = self.decode(self._pooled(maps := self._maps(x)))
        if not self.has_pairs:
            return own
        return torch.cat([own.unflatten(1, (GROUPS, -1)), _pairs(maps)], dim=2).flatten(1)

    def powers(self, n_chans: int) -> np.ndarray:
        """A mask (n_features,) of the features that belong to one channel."""
        return np.arange(size := self.classifier.in_features) % (size // GROUPS) < n_chans

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.features(x))


def relative(x: Tensor) -> Tensor:
    """Each window's (n, groups, n_chans) less its mean, squashed so that artefacts weigh less."""
    return (2 * (x - x.mean(dim=(1, 2), keepdim=True))).asinh() / 2


def _pairs(maps: Tensor) -> Tensor:
    """Bilinear pooling: how two maps of each group correlate between channels, like and crossed.

    From (n, n_chans, steps, width) to (n, groups, n_chans × (n_chans - 1)).
    """
    n_chans = maps.shape[1]
    a, b = maps[..., : 2 * GROUPS].permute(0, 3, 1, 2).contiguous().chunk(2, dim=1)
    scale = ((a.square() + b.square()).sum(dim=3, keepdim=True) + _FLOOR).rsqrt()
    like, crossed = a @ a.mT + b @ b.mT, a @ b.mT
    both = torch.stack([like, crossed - crossed.mT], dim=2) * (scale * scale.mT)[:, :, None]
    upper = [i * n_chans + j for i in range(n_chans) for j in range(i + 1, n_chans)]
    return both.flatten(3).index_select(3, torch.tensor(upper, device=a.device).long()).flatten(2)


def _apart(x: Tensor) -> Tensor:
    """From (n, width, n_chans, frames) to (n × n_chans, width, 1, frames)."""
    return x.permute(0, 2, 3, 1).flatten(0, 1)[:, None].permute(0, 3, 1, 2)


class ElectrodeConv(nn.Conv3d):
    """A padded 3D convolution on the scalp grid, computed only where there are electrodes."""

    taps: Tensor

    def __init__(self, width: int, side: int, channels: Sequence[str]) -> None:
        super().__init__(width, width, (side, side, 3), bias=False)
        self.place(channels)

    def place(self, channels: Sequence[str]) -> None:
        """Note which tap of the kernel joins each two electrodes, if any does."""
        cells, side = torch.tensor(grid_cells(channels)), self.kernel_size[0]
        hits = (cells - cells[:, None] + side // 2)[..., None] == torch.arange(side)
        taps = hits[:, :, 0, :, None] & hits[:, :, 1, None, :]
        self.register_buffer("taps", taps.to(self.weight.device), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, width, n_chans, frames) to the same shape."""
        folded = torch.einsum("pqrc,oirct->opiqt", self.taps.to(self.weight), self.weight)
        y = functional.conv1d(x.flatten(1, 2), folded.flatten(2, 3).flatten(0, 1), padding=1)
        return y.unflatten(1, (self.out_channels, -1))


class GridBlock(nn.Module):
    def __init__(self, channels: Sequence[str], norm: Norm) -> None:
        super().__init__()
        width = _WIDTH // 2
        self.transition = nn.Sequential(
            nn.Conv2d(_WIDTH, width, (1, 2), (1, 2), bias=False), norm_layer(norm, width, dims=2)
        )
        self.branches = nn.ModuleList(
            nn.Sequential(
                ElectrodeConv(width, side, channels), norm_layer(norm, width, dims=2), nn.ReLU()
            )
            for side in (3, 5)
        )

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, width, n_chans, frames) to half as many frames."""
        x = self.transition(x)
        return torch.cat([branch(x) for branch in self.branches], dim=1)


class CNN3DBase(BaseNetwork):
    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__(spec)
        self.blocks = nn.Sequential(*(GridBlock(spec.channels, spec.norm) for _ in range(2)))
        self.dense = nn.Linear(_WIDTH, GROUPS)

    def body(self, x: Tensor) -> Tensor:
        return self.dense(self.blocks(x).mean(dim=3).mT).mT


class CAMNNBase(BaseNetwork):
    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__(spec)
        self.encoder = nn.Sequential(*(Residual(_WIDTH, _WIDTH, s, spec.norm) for s in (2, 1)))
        self.key = nn.Linear(_WIDTH, _WIDTH)
        self.query = nn.Linear(_WIDTH, _WIDTH, bias=False)
        self.score = nn.Linear(_WIDTH, 1, bias=False)
        self.decoder = lstm_layer(_WIDTH, _WIDTH, opacus=opacus)
        self.dense = nn.Sequential(
            nn.Linear(_DECODER_STEPS * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, GROUPS)
        )

    def body(self, x: Tensor) -> Tensor:
        places = self.encoder(_apart(x)).flatten(2).mT
        keys, hidden, state, outputs = self.key(places), torch.zeros_like(places[:, :1]), None, []
        for _ in range(_DECODER_STEPS):
            attention = self.score(torch.relu(keys + self.query(hidden))).softmax(dim=1)
            hidden, state = self.decoder((attention * places).sum(dim=1, keepdim=True), state)
            outputs.append(hidden)
        return self.dense(torch.cat(outputs, dim=2)).reshape(-1, x.shape[2], GROUPS).mT


class SECNNLSTMBase(BaseNetwork):
    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__(spec)
        self.blocks = nn.Sequential(
            *(conv_block(_WIDTH, _WIDTH, spec.norm, 0, True) for _ in range(2))
        )
        self.lstm = lstm_layer(_WIDTH, 2 * _WIDTH, opacus=opacus)
        self.dense = nn.Linear(2 * _WIDTH, GROUPS)

    def body(self, x: Tensor) -> Tensor:
        outputs, _ = self.lstm(self.blocks(_apart(x))[:, :, 0].mT)
        return self.dense(outputs[:, -1]).reshape(-1, x.shape[2], GROUPS).mT


BASES: dict[str, type[BaseNetwork]] = {
    "cnn3d": CNN3DBase,
    "camnn": CAMNNBase,
    "secnn-lstm": SECNNLSTMBase,
}
