"""CAMNN of Toa, Sim and Tan, IEEE Access 2021: a ResNet, soft attention and an LSTM."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks.layers import lstm_layer, norm_layer, relu_after
from models.spec import ModelSpec, Norm


@dataclass(frozen=True)
class Preset:
    image: tuple[int, int] | None  # None keeps the channel × time matrix at its own size
    widths: tuple[int, ...]
    depths: tuple[int, ...]
    spatial: bool = False  # the first kernel spans all channels, whose order then means nothing


PRESETS = {
    "compact": Preset(None, (16, 32, 64, 64), (1, 1, 1, 1)),
    "spatial": Preset(None, (64, 64, 64, 64), (1, 1, 1, 1), spatial=True),
    "paper": Preset((700, 700), (64, 128, 256, 512), (3, 4, 6, 3)),
    "paper-18": Preset((700, 700), (64, 128, 256, 512), (2, 2, 2, 2)),
}
_DECODER_STEPS = 4  # not stated in the paper


def _conv(n_inputs: int, width: int, kernel: int, stride: int, norm: Norm) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(n_inputs, width, kernel, stride, padding=kernel // 2, bias=False),
        norm_layer(norm, width, dims=2),
    )


class Residual(nn.Module):
    def __init__(self, n_inputs: int, width: int, stride: int, norm: Norm) -> None:
        super().__init__()
        self.body = nn.Sequential(
            _conv(n_inputs, width, 3, stride, norm),
            relu_after(norm),
            _conv(width, width, 3, 1, norm),
        )
        self.shortcut = nn.Identity() if stride == 1 else _conv(n_inputs, width, 1, stride, norm)

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, n_inputs, rows, columns) to (n, width, rows / stride, columns / stride)."""
        return (self.body(x) + self.shortcut(x)).relu_()


def _resnet(preset: Preset, n_chans: int, norm: Norm) -> nn.Sequential:
    n_inputs = preset.widths[0]
    stem = _conv(1, n_inputs, 7, 2, norm)
    if preset.spatial:
        stem[0] = nn.Conv2d(1, n_inputs, (n_chans, 7), 2, padding=(0, 3), bias=False)
    # The same as a ReLU and then the pool, on a quarter of the values.
    layers = nn.Sequential(stem, nn.MaxPool2d(3, 2, 1), nn.ReLU())
    for stage, (width, depth) in enumerate(zip(preset.widths, preset.depths, strict=True)):
        first = Residual(n_inputs, width, 2 if stage else 1, norm)
        rest = (Residual(width, width, 1, norm) for _ in range(depth - 1))
        layers.append(nn.Sequential(first, *rest))
        n_inputs = width
    return layers


class CAMNN(nn.Module):
    first = ("encoder",)  # the layers that `encode` uses

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        preset = PRESETS[spec.preset]
        width = preset.widths[-1]
        self.image = preset.image
        self.encoder = _resnet(preset, spec.n_chans, spec.norm)
        if spec.norm == "batch":  # twice as quick on the CPU. Group norm is slower so
            self.encoder.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.key = nn.Linear(width, width)
        self.query = nn.Linear(width, width, bias=False)
        self.score = nn.Linear(width, 1, bias=False)
        # An LSTM fed one step at a time is the paper's cell. nn.LSTMCell would break Opacus.
        self.decoder = lstm_layer(width, width, opacus=opacus)
        self.dense = nn.Sequential(
            nn.Dropout(0.5), nn.Linear(_DECODER_STEPS * width, width), nn.ReLU(), nn.Dropout(0.5)
        )
        self.classifier = nn.Linear(width, spec.n_outputs)

    def encode(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, width, rows, columns)."""
        image = x.unsqueeze(1)
        if self.image:
            image = functional.interpolate(image, self.image, mode="bilinear", antialias=True)
        return self.encoder(image)

    def decode(self, maps: Tensor) -> Tensor:
        """From `encode`'s maps to what the last layer reads, (n, width)."""
        features = maps.flatten(2).mT  # (batch, places, width)
        keys = self.key(features)
        hidden, state, outputs = torch.zeros_like(features[:, :1]), None, []
        for _ in range(_DECODER_STEPS):
            attention = self.score(torch.relu(keys + self.query(hidden))).softmax(dim=1)
            hidden, state = self.decoder(attention.mT @ features, state)
            outputs.append(hidden)
        return self.dense(torch.cat(outputs, dim=1).flatten(1))

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.decode(self.encode(x)))
