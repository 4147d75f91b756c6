"""The three networks as anyone would write them. Their weights have the names of ours."""

import torch
from torch import Tensor, nn

from models.montage import GRID, grid_cells
from models.networks import camnn, secnn_lstm
from models.networks.cnn3d import BLOCKS, BRANCH_KERNELS, CNN3D
from models.networks.layers import norm_layer
from models.networks.scalp import Size
from models.spec import ModelSpec, Norm


def _same_conv(width: int, kernel: Size, norm: Norm) -> nn.Sequential:
    rows, columns, times = kernel
    conv = nn.Conv3d(
        width, width, kernel, padding=((rows - 1) // 2, (columns - 1) // 2, times // 2)
    )
    # An even kernel needs one more row and column. Keras, which the paper used, adds them last.
    pad = nn.Identity() if rows % 2 else nn.ZeroPad3d((0, 0, 0, 1, 0, 1))
    return nn.Sequential(pad, conv, norm_layer(norm, width, dims=3), nn.ReLU())


class Block(nn.Module):
    def __init__(self, n_inputs: int, width: int, kernel: Size, stride: Size, norm: Norm) -> None:
        super().__init__()
        self.transition = nn.Sequential(
            nn.Conv3d(n_inputs, width, kernel, stride), norm_layer(norm, width, dims=3), nn.ReLU()
        )
        self.branches = nn.ModuleList(
            nn.Sequential(_same_conv(width, size, norm), _same_conv(width, size, norm))
            for size in BRANCH_KERNELS
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.transition(x)
        return torch.cat([branch(x) for branch in self.branches], dim=1)


class PlainCNN3D(nn.Module):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.cells = [row * GRID + column for row, column in grid_cells(spec.channels)]
        inputs = (1, *(2 * width for width, _, _ in BLOCKS))
        blocks = (Block(n, *block, spec.norm) for n, block in zip(inputs, BLOCKS, strict=False))
        self.blocks = nn.Sequential(*blocks)
        ours = CNN3D(spec)  # its last layers are plain already
        self.dense, self.classifier = ours.dense, ours.classifier

    def forward(self, x: Tensor) -> Tensor:
        batch, _, n_times = x.shape
        scalp = x.new_zeros(batch, GRID * GRID, n_times)
        scalp[:, self.cells] = x
        return self.classifier(self.dense(self.blocks(scalp.view(batch, 1, GRID, GRID, n_times))))


def _conv2d(n_inputs: int, width: int, kernel: int, stride: int) -> nn.Sequential:
    conv = nn.Conv2d(n_inputs, width, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(width))


class Residual(nn.Module):
    def __init__(self, n_inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            _conv2d(n_inputs, width, 3, stride), nn.ReLU(inplace=True), _conv2d(width, width, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else _conv2d(n_inputs, width, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.shortcut(x)).relu_()


class PlainCAMNN(camnn.CAMNN):
    """The preset `compact`. Its attention and decoder are plain already."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        first, *_ = widths = camnn.PRESETS["compact"].widths
        stages = zip((first, *widths), widths, (1, 2, 2, 2), strict=False)
        self.encoder = nn.Sequential(
            _conv2d(1, first, 7, 2),
            nn.ReLU(inplace=True),
            nn.MaxPool2d(3, 2, 1),
            *(nn.Sequential(Residual(*stage)) for stage in stages),
        )


class SqueezeExcitation(secnn_lstm.SqueezeExcitation):
    def forward(self, x: Tensor) -> Tensor:
        return x * self.gate(x.mean(dim=2))[:, :, None]


class PlainSECNNLSTM(secnn_lstm.SECNNLSTM):
    """The preset `paper`."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        preset = secnn_lstm.PRESETS["paper"]

        def normed(n_inputs: int, width: int) -> tuple[nn.Module, ...]:
            conv = nn.Conv1d(n_inputs, width, 5, padding=2, bias=False)
            return conv, nn.BatchNorm1d(width), nn.ReLU(inplace=True)

        self.blocks = nn.Sequential()
        for n_inputs, width in zip((spec.n_chans, *preset.widths), preset.widths, strict=False):
            layers = *normed(n_inputs, width), SqueezeExcitation(width), *normed(width, width)
            self.blocks.append(nn.Sequential(*layers, nn.MaxPool1d(2), nn.Dropout(preset.dropout)))

    def forward(self, x: Tensor) -> Tensor:
        return self.classifier(self.lstm(self.blocks(x).mT)[0][:, -1])


PLAIN = {"cnn3d": PlainCNN3D, "camnn": PlainCAMNN, "secnn-lstm": PlainSECNNLSTM}
