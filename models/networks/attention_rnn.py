"""The attention-based encoder and decoder of Zhou and Gao, Applied Sciences 2021."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks.layers import lstm_layer, norm_layer
from models.spec import ModelSpec

PRESETS = ("paper",)
HIDDEN = 121
_DENSE = 64


class AttentionRNN(nn.Module):
    """The paper classifies single time samples. A longer window's outputs are averaged over time.

    `hidden` and `attention` serve the paper's sweep and its ablation.
    """

    def __init__(
        self, spec: ModelSpec, *, opacus: bool = False, hidden: int = HIDDEN, attention: bool = True
    ) -> None:
        super().__init__()
        self.attention = attention
        self.norm = norm_layer(spec.norm, spec.n_chans, dims=1)  # in place of the paper's z-score
        layers = [nn.Linear(n_inputs, _DENSE) for n_inputs in (spec.n_chans, _DENSE, _DENSE)]
        for layer in layers:  # under PyTorch's default, little of the signal would reach the LSTM
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        self.dense = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))
        self.lstm = lstm_layer(_DENSE, hidden, opacus=opacus)
        self.decoder = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU())
        self.classifier = nn.Linear(hidden, spec.n_outputs)

    def encode(self, x: Tensor) -> Tensor:
        """The LSTM's output, each unit weighted by the softmax of the last cell state.

        From windows (n, n_chans, n_times) to codes (n, hidden).
        """
        steps = self.dense(self.norm(x).mT)
        if steps.shape[1] == 1 and isinstance(self.lstm, nn.LSTM):
            code, cell = _first_step(self.lstm, steps[:, 0])
        else:
            outputs, (_, cells) = self.lstm(steps)
            code, cell = outputs.mean(dim=1), cells[0]
        # Weights that sum to 1 would shrink the code a hundredfold, so their mean is 1.
        return code * cell.softmax(dim=1) * code.shape[1] if self.attention else code

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.decoder(self.encode(x)))


def _first_step(lstm: nn.LSTM, x: Tensor) -> tuple[Tensor, Tensor]:
    """The output and the cell state. From a state of zero, most of an LSTM's work is idle.

    `x` is (n, n_features), and both results are (n, hidden).
    """
    weight, _, input_bias, hidden_bias = lstm.parameters()
    weights, biases = weight.chunk(4), (input_bias + hidden_bias).chunk(4)
    admit, candidate, emit = (functional.linear(x, weights[n], biases[n]) for n in (0, 2, 3))
    cell = torch.sigmoid(admit) * torch.tanh(candidate)
    return torch.sigmoid(emit) * torch.tanh(cell), cell
