"""SECNN-LSTM of Wang, Fang and Sheng, Journal of New Media 2022."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks.layers import lstm_layer, norm_layer, require_samples
from models.spec import ModelSpec, Norm

PRESETS = ("paper",)
# The paper gives the order of the layers and says that the filters double. The sizes are ours.
_WIDTHS = (16, 32, 64, 128)
_KERNEL = 5
_REDUCTION = 4
_DROPOUT = 0.1
_HIDDEN = 64


class TimeConv(nn.Conv1d):
    """On (batch, channels, 1, times), because only 2D layers can keep their channels last."""

    def __init__(self, n_inputs: int, width: int) -> None:
        super().__init__(n_inputs, width, _KERNEL, padding=_KERNEL // 2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return functional.conv2d(x, self.weight[:, :, None], padding=(0, _KERNEL // 2))


class SqueezeExcitation(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        narrow = max(width // _REDUCTION, 8)  # with fewer units, all can start dead
        self.gate = nn.Sequential(
            nn.Linear(width, narrow), nn.ReLU(), nn.Linear(narrow, width), nn.Sigmoid()
        )

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gate(x.mean(dim=(2, 3)))[:, :, None, None]


def _block(n_inputs: int, width: int, norm: Norm, excited: bool) -> nn.Sequential:
    return nn.Sequential(
        TimeConv(n_inputs, width),
        norm_layer(norm, width, dims=2),
        nn.ReLU(),
        SqueezeExcitation(width) if excited else nn.Identity(),
        TimeConv(width, width),
        norm_layer(norm, width, dims=2),
        nn.ReLU(),
        nn.MaxPool2d((1, 2)),
        nn.Dropout(_DROPOUT),
    )


class SECNNLSTM(nn.Module):
    excited = True

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        require_samples(spec, 2 ** len(_WIDTHS))
        sizes = zip((spec.n_chans, *_WIDTHS[:-1]), _WIDTHS, strict=True)
        self.blocks = nn.Sequential(*(_block(*size, spec.norm, self.excited) for size in sizes))
        self.order = torch.channels_last if spec.norm == "batch" else torch.contiguous_format
        self.lstm = lstm_layer(_WIDTHS[-1], _HIDDEN, opacus=opacus)
        self.classifier = nn.Linear(_HIDDEN, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        outputs, _ = self.lstm(
            self.blocks(x[:, :, None].contiguous(memory_format=self.order))[:, :, 0].mT
        )
        return self.classifier(outputs[:, -1])


class CNNLSTM(SECNNLSTM):
    """The paper's ablation, without squeeze-and-excitation."""

    excited = False
