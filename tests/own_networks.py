"""Small networks as researchers write them, for 3 channels, 32 samples and 2 classes."""

import numpy as np
import torch
from torch import nn

from fedeeg import Data, evaluate
from models.spec import ModelSpec
from study.defaults import merge

CHANNELS = ("C3", "Cz", "C4")
SPEC = ModelSpec(name="own", preset="own", channels=CHANNELS, sfreq=32.0, n_times=32, classes=("0", "1"))  # fmt: skip


class Net(nn.Module):
    """The `middle` maps (n, 8, times) to the same."""

    def __init__(self, *middle):
        super().__init__()
        self.conv, self.middle, self.out = nn.Conv1d(3, 8, 5), nn.Sequential(*middle), nn.Linear(8, 2)  # fmt: skip

    def forward(self, x):
        return self.out(self.middle(self.conv(x)).square().mean(-1))


class Step(nn.Module):
    """A layer that is `function(self, x)`. Bare tensors become its buffers."""

    def __init__(self, function, *, persistent=True, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            if type(part) is torch.Tensor:
                self.register_buffer(name, part, persistent=persistent)
            else:
                setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def centring(self, x):
    if self.training:
        self.mean = 0.5 * self.mean + 0.5 * x.detach().mean()
    return x - self.mean


class Rich(nn.Module):
    """Convolution, in-place activations, LSTM, attention, a tie, a frozen layer and a mask."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.conv = nn.Conv1d(n_chans, 8, 4, stride=4)
        self.act, self.lstm = nn.ReLU(inplace=True), nn.LSTM(8, 4, bidirectional=True)
        self.attention = nn.MultiheadAttention(8, 2, dropout=0.1)
        self.first, self.second, self.frozen = (nn.Linear(8, 8) for _ in range(3))
        self.second.weight = self.first.weight
        self.frozen.requires_grad_(False)
        self.register_buffer("mask", torch.full((8, 8), -torch.inf).triu(1))
        self.fc = nn.Linear(8, n_outputs)

    def forward(self, x):
        x = self.lstm(self.act(self.conv(x)).permute(2, 0, 1))[0]  # time comes first
        x = x + self.attention(x, x, x, attn_mask=self.mask)[0]
        return self.fc(self.frozen(self.second(self.act(self.first(x)))).mean(0))


class LikeEEGNet(nn.Sequential):
    """As Braindecode's: its arguments, a constrained layer, and a convolution at the end."""

    def __init__(self, n_chans=None, n_outputs=None, n_times=None, F1=4, chs_info=None, input_window_seconds=None, sfreq=None):  # fmt: skip
        super().__init__()
        assert n_times == input_window_seconds * sfreq and len(chs_info) == n_chans
        self.ensuredims = nn.Unflatten(1, (1, n_chans))
        self.spatial = nn.Conv2d(1, F1, (n_chans, 1), bias=False)
        limit = Step(lambda _, weight: weight.renorm(2, 0, 1.0))
        nn.utils.parametrize.register_parametrization(self.spatial, "weight", limit)
        self.bnorm, self.elu, self.drop = nn.BatchNorm2d(F1), nn.ReLU(), nn.Dropout(0.1)
        self.pool = nn.AvgPool2d((1, n_times // 2))
        self.final_layer = nn.Sequential(nn.Conv2d(F1, n_outputs, (1, 2)), nn.Flatten())


def data(effect=3):
    x, y = np.random.default_rng(0).normal(0, 10, (96, 3, 32)), np.arange(96) % 2
    x[y == 1, 0] *= effect
    return Data(x, y, np.repeat(list("ABCD"), 24), CHANNELS, 32)


def run(model, given=None, **tables):
    quick = {
        "federation": {"rounds": 2},
        "simulation": {"sites": 2, "folds": 2, "arms": ["federated"]},
    }
    frame = evaluate(given or data(), model=model, **merge(quick, tables))
    return frame.attrs["results"]["arms"]["federated"]
