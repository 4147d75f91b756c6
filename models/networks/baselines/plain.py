"""The RNN, LSTM and CNN that Toa, Sim and Tan, IEEE Access 2021, compare CAMNN with.

The paper gives their depths, the 28 steps and the dropout. The widths and kernels are ours.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

from models.networks.layers import lstm_layer, norm_layer, require_samples
from models.spec import ModelSpec

_STEPS = 28
_HIDDEN = 64


def _rnn_layer(n_inputs: int, n_hidden: int, *, opacus: bool) -> nn.Module:
    if opacus:
        from opacus.layers import DPRNN  # slow to import, and plain training never needs it

        return DPRNN(n_inputs, n_hidden, batch_first=True)
    return nn.RNN(n_inputs, n_hidden, batch_first=True)


class Recurrent(nn.Module):
    """Each step reads the next 28th of the window, and their rectified outputs are averaged."""

    def __init__(
        self, spec: ModelSpec, *, layer: Callable[..., nn.Module], depth: int, opacus: bool = False
    ) -> None:
        super().__init__()
        require_samples(spec, _STEPS)
        self.span = math.ceil(spec.n_times / _STEPS)
        self.norm = norm_layer(spec.norm, spec.n_chans, dims=1)  # microvolts would saturate a gate
        widths = [spec.n_chans * self.span, *[_HIDDEN] * depth]
        self.layers = nn.ModuleList(layer(*sizes, opacus=opacus) for sizes in pairwise(widths))
        self.dropout = nn.Dropout(0.5)
        self.classifier = nn.Linear(_HIDDEN, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        x = functional.pad(self.norm(x), (_STEPS * self.span - x.shape[2], 0))
        x = x.mT.reshape(len(x), _STEPS, -1)
        for layer in self.layers:
            x, _ = layer(x)
        # A plain mean would cancel a rhythm, and the last state alone would have forgotten it.
        return self.classifier(self.dropout(x.relu().mean(dim=1)))


class CNN(nn.Module):
    """Three convolutions over the channel × time matrix as a grey image, and one dense layer."""

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        require_samples(spec, 16)
        self.blocks, rows, columns = nn.Sequential(), spec.n_chans, spec.n_times
        widths = (1, 8, 16, 32)
        for n_inputs, width in pairwise(widths):
            self.blocks.append(
                nn.Sequential(
                    nn.Conv2d(n_inputs, width, (3, 5), padding=(1, 2), bias=False),
                    norm_layer(spec.norm, width, dims=2),
                    nn.MaxPool2d((2, 4), ceil_mode=True),
                    nn.ReLU(),
                )
            )
            rows, columns = math.ceil(rows / 2), math.ceil(columns / 4)
        self.dropout = nn.Dropout(0.5)
        self.classifier = nn.Linear(widths[-1] * rows * columns, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.dropout(self.blocks(x[:, None]).flatten(1)))


NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "rnn": partial(Recurrent, layer=_rnn_layer, depth=2),
    "lstm": partial(Recurrent, layer=lstm_layer, depth=3),
    "cnn": CNN,
}
