"""Made-up EEG to pretrain on: noise with random spectra, spread over random montages."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from models.montage import on_sphere
from models.networks.bases import SFREQ

BATCH = 16  # windows
_LENGTHS = (64, 128, 256, 256, 256, 256, 384)
_ELECTRODES = [
    row + column for row in ("AF", "F", "FC", "C", "CP", "P", "PO") for column in "7531z2468"
] + ["Fp1", "Fpz", "Fp2", "O1", "Oz", "O2"]
_PLACES = torch.tensor(np.array([on_sphere(name) for name in _ELECTRODES])).float()

Batch = tuple[tuple[str, ...], Tensor]  # channels, and windows (n, n_chans, n_times)


def _noise(places: Tensor, n_times: int, rng: torch.Generator) -> Tensor:
    """Windows (batch, n_chans, n_times): a source under each place, which spreads to the others."""
    n_chans, length = len(places), n_times + 64  # the end is cut, or they would be periodic

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(BATCH, *(shape or (1, 1)), generator=rng)

    def normal(*shape: int) -> Tensor:
        return torch.randn(BATCH, *shape, generator=rng)

    hertz = torch.fft.rfftfreq(length, 1 / SFREQ)
    raw = uniform(0, 1) < 0.5  # the others are nearly white, as after alignment
    centres, widths = uniform(1, 6.5, 12, 1) ** 2, uniform(0.5, 5, 12, 1)
    peaks = torch.exp(-0.5 * ((hertz - centres) / widths) ** 2)
    heights = (normal(1, 12) + normal(n_chans, 12)) * uniform(0, 0.4)
    slope = raw * uniform(0, 1.3) + 0.1 * normal(n_chans, 1)
    logs = heights @ peaks - slope * (hertz + 1).log() + uniform(0, 0.6) * normal(n_chans, 1)
    passed = (hertz > 0.4) * ((hertz < 40.5) | (uniform(0, 1) < 0.3))
    spectra = torch.view_as_complex(normal(n_chans, len(hertz), 2)) * (logs.exp() * passed)
    phases = uniform(0, 0.1, n_chans, 1) * torch.arange(n_times) + uniform(0, 7, n_chans, 1)
    swell = (uniform(0, 0.8) * phases.cos()).exp()
    sources = torch.fft.irfft(spectra, length)[..., :n_times] * swell
    spread = torch.exp(-torch.cdist(places, places) / (0.02 + raw * uniform(0, 0.6)))
    return spread @ sources + 0.2 * raw * spread.mul(normal(n_chans, n_chans)) @ sources.roll(1, 2)


def generated(seed: int) -> Iterator[Batch]:
    """Endless batches, each with its own montage and length."""
    rng = torch.Generator().manual_seed(seed)
    for n_times in itertools.cycle(_LENGTHS):
        n_chans = int(torch.randint(2, 15, (), generator=rng))
        centre = _PLACES[torch.randint(len(_PLACES), (), generator=rng)]
        reach = 3 * torch.rand((), generator=rng)
        order = (_PLACES - centre).norm(dim=1) + reach * torch.rand(len(_PLACES), generator=rng)
        chosen = order.argsort()[:n_chans]  # a dense patch of the head, or a sparse one
        yield tuple(_ELECTRODES[i] for i in chosen), _noise(_PLACES[chosen], n_times, rng)
