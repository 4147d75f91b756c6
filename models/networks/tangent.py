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
# These two compare people who are not aligned, so they leave out the overall gain, which tells
# more of the amplifier and the skull than of the brain. The first also keeps the imaginary parts,
# which say how far one channel leads another.
PRESETS |= {"cross-spectral": math.sqrt(2), "relative": 0.0}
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
        self.n_bands = len(self.bands)
        self.off_diagonal = PRESETS[spec.preset]
        per_band = spec.n_chans * (spec.n_chans + 1) // 2 if self.off_diagonal else spec.n_chans
        self.is_complex = spec.preset == "cross-spectral"
        self.is_relative = spec.preset in ("cross-spectral", "relative")
        n_features = len(self.bands) * (spec.n_chans**2 if self.is_complex else per_band)
        self.classifier = nn.Linear(n_features, spec.n_outputs)
        # The loss is convex, so a random start would only add noise.
        nn.init.zeros_(self.classifier.weight)
        nn.init.zeros_(self.classifier.bias)

    def covariances(self, x: Tensor) -> Tensor:
        """(batch, n_chans, n_times) to (batch, bands, n_chans, n_chans), in double precision."""
        n_times = x.shape[-1]
        centred = x.double() - x.double().mean(dim=-1, keepdim=True)
        spectra = torch.fft.rfft(centred * tukey(n_times).to(x.device), norm="forward")
        parts = (spectra[..., band] for band in self.bands)
        powers = torch.stack([2 * (part @ part.mH) for part in parts], dim=1)
        return spd.shrink(powers if self.is_complex else powers.real, SHRINKAGE)

    def vectors(self, covariances: Tensor) -> Tensor:
        """The logarithms' upper triangles.

        From covariances (n, n_bands, n_chans, n_chans) to float32 vectors (n, n_features). A preset
        that gives no weight to the rest keeps only the diagonals.
        """
        logs = spd.logm(covariances)
        return self.entries(logs.real, logs.imag if self.is_complex else None)

    def entries(self, real: Tensor, imaginary: Tensor | None) -> Tensor:
        """From the parts (n, n_bands, n_chans, n_chans) of logarithms to (n, n_features)."""
        n_chans = real.shape[-1]

        def picked(logs: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
            places = torch.tensor(rows * n_chans + columns, device=logs.device)
            weights = np.where(rows == columns, 1, self.off_diagonal).astype(np.float32)
            return logs.flatten(2).index_select(2, places) * torch.tensor(weights).to(logs)

        if self.is_relative:
            gain = picked(real, *np.diag_indices(n_chans)).mean(dim=(1, 2)).view(-1, 1, 1, 1)
            real = real - gain * torch.eye(n_chans).to(real)
        kept = np.triu_indices(n_chans) if self.off_diagonal else np.diag_indices(n_chans)
        parts = [picked(real, *kept)]
        if imaginary is not None:
            parts.append(picked(imaginary, *np.triu_indices(n_chans, 1)))
        return torch.cat(parts, dim=2).flatten(1).float()

    def powers(self, n_chans: int) -> np.ndarray:
        """A mask (n_features,) of the features that lie on a diagonal."""
        rows, columns = np.triu_indices(n_chans) if self.off_diagonal else np.diag_indices(n_chans)
        mask = np.zeros((len(self.bands), self.classifier.in_features // len(self.bands)), bool)
        mask[:, : len(rows)] = rows == columns
        return mask.ravel()

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) or their `vectors` to logits (n, n_classes)."""
        return self.classifier(self.vectors(self.covariances(x)) if x.ndim == 3 else x)
