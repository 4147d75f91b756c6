"""A model with its alignment, in the operations that ONNX has: no FFT and no eigenvalues."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from client.learning.alignment import aligned_inputs
from models import spd
from models.file import SavedModel
from models.networks import tangent
from models.networks.scalp import ScalpConv
from models.networks.scalp_norm import ScalpBatchNorm, ScalpGroupNorm
from models.tuning import whole_of

_SMALLEST = 1e-9  # eigenvalue, as a share of the trace. Shrinkage keeps all above it
_ROOTS, _TERMS = 4, 20


def logm(matrices: Tensor) -> Tensor:
    """By products alone: square roots bring the eigenvalues near 1, where a series converges.

    From SPD matrices (..., n_chans, n_chans) in float64 to their logarithms, in the same shape.
    """
    identity = torch.eye(matrices.shape[-1], dtype=torch.float64)
    trace = (matrices * identity).sum(dim=(-2, -1), keepdim=True)
    matrices, low = matrices / trace, _SMALLEST
    for _ in range(_ROOTS):
        low = math.sqrt(low)
        matrices = _sqrtm(matrices, identity, low)
    middle = (1 + low) / 2
    rest, series = identity - matrices / middle, identity / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        series = rest @ series + identity / term
    return (trace.log() + 2**_ROOTS * math.log(middle)) * identity - 2**_ROOTS * (rest @ series)


def _sqrtm(matrices: Tensor, identity: Tensor, low: float) -> Tensor:
    """Newton and Schulz's iteration, scaled for a root with eigenvalues from `low` to 1.

    `matrices` and the result are (..., n_chans, n_chans), and `identity` is (n_chans, n_chans).
    """
    root, inverse = matrices, identity
    while low < 1 - 1e-9:
        scale = math.sqrt(3 / (1 + low + low**2))
        step = 1.5 * scale * identity - scale**3 / 2 * (inverse @ root)
        root, inverse, low = root @ step, step @ inverse, scale * low * (3 - (scale * low) ** 2) / 2
    return root


def band_bins(model: nn.Module, n_times: int, n_bands: int) -> list[np.ndarray]:
    """The Fourier bins that each matrix of a whitener acts on."""
    if isinstance(model, tangent.Tangent):
        return [np.arange(band.start, band.stop) for band in model.bands]
    plain = nn.Identity()  # so that no frozen layer follows the whitener
    plain.preprocessing = model.preprocessing
    gains = torch.arange(1, n_bands + 1).double().view(-1, 1, 1)
    response = np.fft.rfft(aligned_inputs(plain, np.eye(1, n_times)[None], gains)[0, 0]).real
    return [np.flatnonzero(response.round() == gain) for gain in range(1, n_bands + 1)]


def _waves(bins: list[np.ndarray], n_times: int) -> Tensor:
    """Cosines and sines, of shape (bands, n_times, 2 × the widest band), padded with zeros."""
    waves = np.zeros((len(bins), n_times, 2, max(map(len, bins))))
    for own, band in zip(waves, bins, strict=True):
        angles = 2 * np.pi * np.outer(np.arange(n_times), band) / n_times
        own[..., : len(band)] = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return torch.tensor(waves).flatten(2)


class _PlainConv(ScalpConv):
    def by_winograd(self, x: Tensor) -> bool:
        """Never, whatever the shape or device of `x`."""
        return False

    def _taps(self) -> Tensor:
        return self.taps  # type: ignore[return-value]

    def _from_electrodes(self, x: Tensor, bias: Tensor) -> Tensor:
        """From (n, n_times, n_chans) to (n, width, n_times_out, side²). `bias` is (width,)."""
        kernels = self._taps()[0] @ self.weight.flatten(1, 3).transpose(0, 1).flatten(1)
        kernels = kernels.unflatten(2, (len(bias), -1)).transpose(1, 2).flatten(0, 1)
        maps = nn.functional.conv1d(x.mT, kernels, bias.repeat(self.side**2), self.stride[2])
        return maps.unflatten(1, (-1, len(bias))).permute(0, 2, 3, 1)


class _PlainBatchNorm(nn.BatchNorm2d):
    def forward(self, x: Tensor) -> Tensor:
        """Normalise and rectify maps (n, width, n_times, n_places), which keep their shape."""
        return super().forward(x).relu()


class _PlainGroupNorm(nn.GroupNorm):
    def forward(self, x: Tensor) -> Tensor:
        """Normalise and rectify maps (n, width, n_times, n_places), which keep their shape."""
        return super().forward(x).relu()


def _plain(model: nn.Module) -> nn.Module:
    """The 3D CNN's quick layers work in place and by memory order, which cannot be exported."""
    plain: dict[type, type] = {
        ScalpConv: _PlainConv,
        ScalpBatchNorm: _PlainBatchNorm,
        ScalpGroupNorm: _PlainGroupNorm,
    }
    for layer in model.modules():
        if isinstance(layer, ScalpConv):
            layer.register_buffer("taps", layer._taps().clone())
        layer.__class__ = plain.get(type(layer), type(layer))
    return model


class Graph(nn.Module):
    """From windows in µV to probabilities and logits. A personalised model has its own whitener."""

    own: Tensor | None
    waves: Tensor | None

    def __init__(self, saved: SavedModel, example: Tensor | None) -> None:
        """The `example` whitener gives the shape of any."""
        super().__init__()
        network, n_times = saved.build(), saved.spec.n_times
        self.model = _plain(whole_of(network))
        waves, is_tangent = None, isinstance(self.model, tangent.Tangent)
        if is_tangent or (example is not None and example.ndim == 3):
            bins = band_bins(network, n_times, 0 if example is None else len(example))
            waves = _waves(bins, n_times) * math.sqrt(2 / n_times)
            waves = waves * tangent.tukey(n_times)[:, None] / n_times**0.5 if is_tangent else waves
        self.register_buffer("waves", waves)
        self.register_buffer("own", saved.whitener)

    def forward(self, windows: Tensor, whitener: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From windows (n, n_chans, n_times) in µV to probabilities and logits (n, n_classes).

        `whitener` is (n_chans, n_chans) or (n_bands, n_chans, n_chans).
        """
        whitener = self.own if whitener is None else whitener
        centred = windows.double() - windows.double().mean(dim=-1, keepdim=True)
        if isinstance(self.model, tangent.Tangent):
            spectra = centred[:, None] @ self.get_buffer("waves")
            inputs = _vectors(self.model, spectra, whitener)
        elif whitener is None:
            inputs = windows
        elif self.waves is None:
            inputs = (whitener @ centred).float()
        else:
            bands = whitener @ (centred[:, None] @ self.waves) @ self.waves.mT
            inputs = bands.sum(dim=1).float()
        logits = self.model(inputs)
        return logits.softmax(dim=1), logits


def _vectors(model: tangent.Tangent, spectra: Tensor, whitener: Tensor | None) -> Tensor:
    """From the output (n, n_bands, n_chans, n_waves) of `_waves` to vectors (n, n_features)."""
    parts = [spd.shrink(spectra @ spectra.mT, tangent.SHRINKAGE)]
    if model.is_complex:
        cosines, sines = spectra.chunk(2, dim=-1)
        parts.append((1 - tangent.SHRINKAGE) * (cosines @ sines.mT - sines @ cosines.mT))
    parts = [part if whitener is None else whitener @ part @ whitener for part in parts]
    if not model.is_complex:
        return model.entries(logm(parts[0]), None)
    # A + iB acts as the real matrix [[A, -B], [B, A]] does, and so does its logarithm.
    (a, b), n_chans = parts, spectra.shape[-2]
    logs = logm(torch.cat([torch.cat([a, -b], dim=-1), torch.cat([b, a], dim=-1)], dim=-2))
    return model.entries(logs[..., :n_chans, :n_chans], logs[..., n_chans:, :n_chans])
