"""The baseline: band covariances, their matrix logarithm and a linear classifier."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from fedeeg.errors import InputError
from models import spd
from models.spec import ModelSpec

EDGES = (1, 4, 8, 12, 20, 30, 40)  # of the bands, in Hz
# The weight of the entries off the diagonal. The first keeps a matrix's norm. The others suit
# privacy: the diagonal has most of the signal, and few weights for the noise to reach.
PRESETS = {"linear": math.sqrt(2), "damped": math.sqrt(0.5), "diagonal": 0.0}
SHRINKAGE = 0.05
_TAPER = 0.25  # share of the window; keeps strong slow waves from leaking into the weak bands


def tukey(n_times: int) -> Tensor:
    index = torch.arange(n_times, dtype=torch.float64) + 0.5
    ramp = torch.minimum(index, n_times - index) / (_TAPER * n_times / 2)
    return torch.sin(ramp.clamp(max=1) * math.pi / 2) ** 2


class Tangent(nn.Module):
    """Takes windows, or their `vectors`: those need no training, so they are computed once."""

    def __init__(self, spec: ModelSpec, *, opacus: bool = False) -> None:
        super().__init__()
        frequencies = np.arange(spec.n_times // 2 + 1) * spec.sfreq / spec.n_times
        bins = (
            np.flatnonzero((low <= frequencies) & (frequencies < high))
            for low, high in itertools.pairwise(EDGES)
        )
        self.bands = [slice(int(band[0]), int(band[-1]) + 1) for band in bins if len(band)]
        if not self.bands:
            raise InputError(
                f"tangent uses 1 to 40 Hz, and {spec.n_times} samples at {spec.sfreq:g} Hz resolve "
                "no frequency there. Raise signal.window or signal.sfreq."
            )
        self.off_diagonal = PRESETS[spec.preset]
        per_band = spec.n_chans * (spec.n_chans + 1) // 2 if self.off_diagonal else spec.n_chans
        n_features = len(self.bands) * per_band
        self.classifier = nn.Linear(n_features, spec.n_outputs)
        # The loss is convex, so a random start would only add noise.
        nn.init.zeros_(self.classifier.weight)
        nn.init.zeros_(self.classifier.bias)

    def covariances(self, x: Tensor) -> Tensor:
        """(batch, n_chans, n_times) to (batch, bands, n_chans, n_chans), in double precision."""
        n_times = x.shape[-1]
        centred = x.double() - x.double().mean(dim=-1, keepdim=True)
        spectra = torch.fft.rfft(centred * tukey(n_times).to(x.device), norm="forward")
        powers = [2 * (spectra[..., band] @ spectra[..., band].mH).real for band in self.bands]
        return spd.shrink(torch.stack(powers, dim=1), SHRINKAGE)

    def vectors(self, covariances: Tensor) -> Tensor:
        """The logarithms' upper triangles.

        From covariances (n, n_bands, n_chans, n_chans) to float32 vectors (n, n_features). A preset
        that gives no weight to the rest keeps only the diagonals.
        """
        if not self.off_diagonal:
            return spd.logm(covariances).diagonal(dim1=-2, dim2=-1).flatten(1).float()
        n_chans = covariances.shape[-1]
        rows, columns = torch.triu_indices(n_chans, n_chans, device=covariances.device)
        weights = torch.where(rows == columns, 1, self.off_diagonal)
        return (spd.logm(covariances)[..., rows, columns] * weights).flatten(1).float()

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) or their `vectors` to logits (n, n_classes)."""
        return self.classifier(self.vectors(self.covariances(x)) if x.ndim == 3 else x)
