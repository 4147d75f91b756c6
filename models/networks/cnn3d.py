"""The 3D CNN of Zhang et al., Neural Networks 2021, Table 1."""

import torch
from torch import Tensor, nn

from models.montage import GRID, grid_cells
from models.networks.folding import square
from models.networks.layers import norm_layer, require_samples
from models.networks.scalp import ScalpConv, Size
from models.networks.scalp_norm import ScalpBatchNorm, ScalpGroupNorm
from models.spec import ModelSpec, Norm

# The grids of Table 3, in rows and columns. Zeros fill each up to a square that three blocks can
# read: the paper does not say how it fitted them.
PRESETS = {"paper": (GRID, GRID), "6x7": (6, 7), "8x7": (8, 7), "10x11": (10, 11)}
# Filters, kernel and stride of each block's transition layer.
BLOCKS = ((16, (3, 3, 5), (2, 2, 4)), (16, (2, 2, 3), (2, 2, 2)), (32, (2, 2, 3), (2, 2, 2)))
# The table omits the second kernel. This one gives the parameter count that the paper states.
BRANCH_KERNELS = ((2, 2, 3), (3, 3, 5))
_MIN_SAMPLES = 29  # leaves one time step after the third block


def _normed(conv: ScalpConv, norm: Norm) -> tuple[nn.Module, ...]:
    width = conv.out_channels
    return conv, ScalpBatchNorm(width) if norm == "batch" else ScalpGroupNorm(4, width)


class Block(nn.Module):
    def __init__(self, strided: ScalpConv, norm: Norm) -> None:
        super().__init__()
        width, side = strided.out_channels, strided.side

        def same(kernel: Size) -> nn.Sequential:
            conv = ScalpConv(width, width, kernel, (1, 1, 1), square(side), side)
            return nn.Sequential(nn.Identity(), *_normed(conv, norm))  # saved names count from 1

        self.transition = nn.Sequential(*_normed(strided, norm))
        self.branches = nn.ModuleList(nn.Sequential(same(k), same(k)) for k in BRANCH_KERNELS)
        # The next block's stride of two does not reach the last row and column of an odd map.
        self.kept = [square(side).index(place) for place in square(side - 1)] if side % 2 else []

    def forward(self, x: Tensor) -> Tensor:
        """From maps (n, n_inputs, n_times, n_places) to (n, 2 × width, n_times_out, n_kept)."""
        x = self.transition(x)
        outputs = [branch(x).permute(0, 2, 3, 1) for branch in self.branches]
        x = torch.cat(outputs, dim=3)
        return (x[:, :, self.kept] if self.kept else x).permute(0, 3, 1, 2)


class CNN3D(nn.Module):
    first = ("blocks",)  # the layers that `encode` uses

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        require_samples(spec, _MIN_SAMPLES)
        self.blocks = nn.Sequential()
        grid = PRESETS[spec.preset]
        n_inputs, n_times, side = 1, spec.n_times, max(GRID, *grid)
        places = tuple(grid_cells(spec.channels, *grid))  # the rest of the grid is zero
        for width, kernel, stride in BLOCKS:
            side = (side - kernel[0]) // stride[0] + 1
            self.blocks.append(
                Block(ScalpConv(n_inputs, width, kernel, stride, places, side), spec.norm)
            )
            n_inputs = 2 * width
            n_times = (n_times - kernel[2]) // stride[2] + 1
            places = square(side - side % 2)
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

    def encode(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to maps (n, width, n_steps, 1)."""
        return self.blocks(x.mT[:, None])

    def decode(self, maps: Tensor) -> Tensor:
        """From `encode`'s maps to what the last layer reads, (n, 32)."""
        return self.dense(maps)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), aligned or in µV, to logits (n, n_classes)."""
        return self.classifier(self.decode(self.encode(x)))
