"""The 3D CNN of Zhang et al., Neural Networks 2021, Table 1."""

import torch
from torch import Tensor, nn

from models.montage import GRID, grid_cells
from models.networks.layers import norm_layer, require_samples
from models.spec import ModelSpec, Norm

Size = tuple[int, int, int]

# Filters, kernel and stride of each block's transition layer.
_BLOCKS = ((16, (3, 3, 5), (2, 2, 4)), (16, (2, 2, 3), (2, 2, 2)), (32, (2, 2, 3), (2, 2, 2)))
# The table omits the second kernel. This one gives the parameter count that the paper states.
_BRANCH_KERNELS = ((2, 2, 3), (3, 3, 5))
_MIN_SAMPLES = 29  # leaves one time step after the third block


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
            for size in _BRANCH_KERNELS
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.transition(x)
        return torch.cat([branch(x) for branch in self.branches], dim=1)


class CNN3D(nn.Module):
    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        require_samples(spec, _MIN_SAMPLES)
        self.cells = [row * GRID + column for row, column in grid_cells(spec.channels)]
        self.blocks = nn.Sequential()
        n_inputs, n_times = 1, spec.n_times
        for width, kernel, stride in _BLOCKS:
            self.blocks.append(Block(n_inputs, width, kernel, stride, spec.norm))
            n_inputs, n_times = 2 * width, (n_times - kernel[2]) // stride[2] + 1
        self.blocks.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.dense = nn.Sequential(
            nn.Flatten(),
            nn.Linear(n_inputs * n_times, 32),
            norm_layer(spec.norm, 32, dims=1),
            nn.ReLU(),
            nn.Linear(32, 32),
            norm_layer(spec.norm, 32, dims=1),
            nn.ReLU(),
        )
        self.classifier = nn.Linear(32, spec.n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        batch, _, n_times = x.shape
        scalp = x.new_zeros(batch, GRID * GRID, n_times)
        scalp[:, self.cells] = x
        return self.classifier(self.dense(self.blocks(scalp.view(batch, 1, GRID, GRID, n_times))))
