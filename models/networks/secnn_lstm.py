"""SECNN-LSTM of Wang, Fang and Sheng, Journal of New Media 2022."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from models.networks import time_winograd
from models.networks.layers import lstm_layer, norm_layer, relu_after, require_samples
from models.networks.winograd import is_exact
from models.spec import ModelSpec, Norm


@dataclass(frozen=True)
class Preset:
    widths: tuple[int, ...]
    dropout: float
    differences: bool = False


# The paper gives the order of the layers and says that the filters double. The sizes are ours.
PRESETS = {
    "paper": Preset((16, 32, 64, 128), 0.1),
    "differences": Preset((8, 16, 32, 64), 0.0, differences=True),
}
_KERNEL = time_winograd.TAPS
_WIDE = 64  # channels, from which Winograd's method repays its transforms
_REDUCTION = 4
_HIDDEN = 64
_ORDERS = (1, 2, 4, 6)
_SIGNAL_UV, _DIFFERENCE_UV = 20, 5  # above these the scale turns logarithmic


def with_differences(x: Tensor) -> Tensor:
    """Differences lift the weak fast rhythms, and asinh keeps a seizure from dwarfing the rest.

    From windows (n, n_chans, n_times) in µV to (n, n_chans × (1 + n_orders), n_times), without a
    unit.
    """
    steps = [functional.pad(x.diff(n=n), (n // 2, n - n // 2)) / _DIFFERENCE_UV for n in _ORDERS]
    return torch.cat([x / _SIGNAL_UV, *steps], dim=1).asinh()


class TimeConv(nn.Conv1d):
    """On (batch, channels, 1, times), because only 2D layers can keep their channels last."""

    def __init__(self, n_inputs: int, width: int, norm: Norm) -> None:
        super().__init__(n_inputs, width, _KERNEL, padding=_KERNEL // 2, bias=False)
        self.by_winograd = n_inputs >= _WIDE and norm == "batch"  # which has its channels last

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, n_inputs, 1, n_times) to (n, width, 1, n_times)."""
        if self.by_winograd and is_exact(x) and torch.is_grad_enabled() and self.training:
            y = time_winograd.Convolution.apply(x.squeeze(2).mT, self.weight)
            return y[:, None].permute(0, 3, 1, 2)
        return functional.conv2d(x, self.weight[:, :, None], padding=(0, _KERNEL // 2))


class SqueezeExcitation(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        narrow = max(width // _REDUCTION, 8)  # with fewer units, all can start dead
        self.gate = nn.Sequential(
            nn.Linear(width, narrow), nn.ReLU(), nn.Linear(narrow, width), nn.Sigmoid()
        )

    def forward(self, x: Tensor) -> Tensor:
        """Scale each channel of the maps (n, width, 1, n_times) by its gate, from 0 to 1."""
        # A mean's backward pass would fill a whole map, where a sum's repeats one value.
        return x * self.gate(x.sum(dim=(2, 3)) / x.shape[3])[:, :, None, None]


class QuickDropout(nn.Dropout):
    """PyTorch's own draws 64 bits for each value on the CPU. Here they serve four."""

    def forward(self, x: Tensor) -> Tensor:
        """Of maps (n, width, 1, n_times), which keep their shape."""
        if not (self.training and self.p and x.is_cpu):
            return super().forward(x)
        bits = torch.empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
        draws = bits.view(torch.int16)[: x.numel()].view(len(x), *x.shape[2:], -1)
        kept = draws.permute(0, 3, 1, 2) >= round((self.p - 0.5) * 2**16)
        return x * (kept.to(x.dtype) / (1 - self.p))


def conv_block(
    n_inputs: int, width: int, norm: Norm, dropout: float, excited: bool
) -> nn.Sequential:
    return nn.Sequential(
        TimeConv(n_inputs, width, norm),
        norm_layer(norm, width, dims=2),
        relu_after(norm),
        SqueezeExcitation(width) if excited else nn.Identity(),
        TimeConv(width, width, norm),
        norm_layer(norm, width, dims=2),
        nn.MaxPool2d((1, 2)),  # the same as after the ReLU, which then has half the values
        nn.ReLU(),
        QuickDropout(dropout),
    )


class SECNNLSTM(nn.Module):
    excited = True
    first = ("blocks",)  # the layers that `encode` uses

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        preset = PRESETS[spec.preset]
        widths, self.differences = preset.widths, preset.differences
        require_samples(spec, 2 ** len(widths))
        n_inputs = spec.n_chans * (1 + len(_ORDERS) * self.differences)
        sizes = zip((n_inputs, *widths[:-1]), widths, strict=True)
        self.blocks = nn.Sequential(
            *(conv_block(*size, spec.norm, preset.dropout, self.excited) for size in sizes)
        )
        self.order = torch.channels_last if spec.norm == "batch" else torch.contiguous_format
        self.lstm = lstm_layer(widths[-1], _HIDDEN, opacus=opacus)
        self.classifier = nn.Linear(_HIDDEN, spec.n_outputs)

    def encode(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, width, 1, n_steps)."""
        x = with_differences(x) if self.differences else x
        return self.blocks(x[:, :, None].contiguous(memory_format=self.order))

    def decode(self, maps: Tensor) -> Tensor:
        """From `encode`'s maps to what the last layer reads, (n, n_hidden)."""
        return self.lstm(maps.squeeze(2).mT)[0][:, -1]

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.decode(self.encode(x)))


class CNNLSTM(SECNNLSTM):
    """The paper's ablation, without squeeze-and-excitation."""

    excited = False
