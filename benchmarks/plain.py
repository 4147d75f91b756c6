"""The 3D CNN as anyone would write it, from `nn.Conv3d`. Its weights have the names of ours."""

import torch
from torch import Tensor, nn

from models.montage import GRID, grid_cells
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
