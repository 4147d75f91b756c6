"""From windows to a model's inputs, whitened by the subject's own mean covariance.

No label is read, and no subject's windows affect another's.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from client.eeg.windows import Windows, by_subject
from models import spd
from models.networks.tangent import EDGES, Tangent
from models.registry import build_model
from study.schema import Study

_SHRINKAGE = 0.01  # an average reference leaves the covariance singular
_BAND_SHRINKAGE = 0.05  # a band has few frequencies to estimate from
_BATCH = 256  # windows; a day-long recording must not be held in double precision
_KARCHER_STEPS = 8


class _Aligner:
    """`statistics` of windows are averaged, the mean gives a whitener, and `inputs` applies it."""

    def __init__(self, model: nn.Module) -> None:
        signal = getattr(model, "preprocessing", {})
        self._tangent = model if isinstance(model, Tangent) else None
        self._method, self._signal = signal.get("alignment", "euclidean"), signal
        # Bands are whitened apart by their log-Euclidean mean, which suits a matrix logarithm.
        self._plain = not self._tangent and self._method not in ("spectral", "riemannian")

    def _bands(self, n_times: int) -> list[slice]:
        sfreq, band = self._signal["sfreq"], self._signal["band"]
        low, high = (0, sfreq) if band == "none" else band
        edges = [max(low, 1e-9), *(edge for edge in EDGES[1:] if low < edge < high), high]
        bins = np.searchsorted(np.fft.rfftfreq(n_times, 1 / sfreq), edges).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(bins) if b > a]

    def _covariances(self, x: Tensor) -> Tensor:
        if self._tangent:
            return self._tangent.covariances(x)
        x = _centre(x)
        if self._method != "spectral":
            covariances = x @ x.mT / x.shape[-1]
            return covariances if self._plain else spd.shrink(covariances, _SHRINKAGE)
        spectra = torch.fft.rfft(x, norm="ortho")
        parts = (spectra[..., band] for band in self._bands(x.shape[-1]))
        powers = torch.stack([(part @ part.mH).real / part.shape[-1] for part in parts], dim=1)
        return spd.shrink(powers, _BAND_SHRINKAGE)

    def statistics(self, x: Tensor) -> Tensor:
        return self._covariances(x) if self._plain else spd.logm(self._covariances(x))

    def from_mean(self, mean: Tensor) -> Tensor:
        return spd.invsqrtm(spd.shrink(mean, _SHRINKAGE)) if self._plain else spd.expm(-0.5 * mean)

    def whitener(self, batches: Callable[[], Iterable[Tensor]]) -> Tensor:
        """He and Wu, 2020. Riemannian alignment refines it to the Karcher mean (Zanini, 2018)."""
        whitener = self.from_mean(_mean(map(self.statistics, batches())))
        for _ in range(_KARCHER_STEPS if self._method == "riemannian" else 0):
            drift = _mean(spd.logm(whitener @ self._covariances(x) @ whitener) for x in batches())
            whitener = spd.sqrtm(whitener @ spd.expm(-drift) @ whitener)
        return whitener

    def inputs(self, x: Tensor, whitener: Tensor | None) -> np.ndarray:
        if self._tangent:
            bands = self._tangent.covariances(x)
            aligned = bands if whitener is None else whitener @ bands @ whitener
            return self._tangent.vectors(aligned).numpy()
        if whitener is None or self._method != "spectral":
            return (x if whitener is None else whitener @ _centre(x)).float().numpy()
        spectra = torch.fft.rfft(_centre(x))
        white = torch.zeros_like(spectra)
        for band, own in zip(self._bands(x.shape[-1]), whitener.unbind(-3), strict=True):
            white[..., band] = own.to(spectra.dtype) @ spectra[..., band]
        return torch.fft.irfft(white, x.shape[-1]).float().numpy()


def network_for(study: Study) -> nn.Module:
    """An untrained one that knows how its inputs are prepared, as a saved model does."""
    model = build_model(study.spec)
    model.preprocessing = study.signal.model_dump()  # type: ignore[assignment]
    return model


def whitener(model: nn.Module, reference: np.ndarray) -> Tensor:
    """One subject's alignment, from their `reference` windows."""
    return _Aligner(model).whitener(lambda: _batches(reference))


def aligned_inputs(model: nn.Module, signals: np.ndarray, whitener: Tensor | None) -> np.ndarray:
    aligner = _Aligner(model)
    return np.concatenate([aligner.inputs(x, whitener) for x in _batches(signals)])


def model_inputs(model: nn.Module, signals: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """One subject's windows, aligned by the `reference` windows unless there are none."""
    return aligned_inputs(model, signals, None if reference is None else whitener(model, reference))


class CausalAligner:
    """For a stream: each window is aligned by itself and all that came before it."""

    def __init__(self, model: nn.Module) -> None:
        self._aligner, self._total, self._count = _Aligner(model), torch.zeros(()), 0

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        parts = []
        for x in _batches(signals):
            sums = self._total + self._aligner.statistics(x).cumsum(dim=0)
            counts = self._count + torch.arange(1, len(x) + 1).view(-1, *[1] * (sums.ndim - 1))
            parts.append(self._aligner.inputs(x, self._aligner.from_mean(sums / counts)))
            self._total, self._count = sums[-1], self._count + len(x)
        return np.concatenate(parts)


def causal_inputs(model: nn.Module, signals: np.ndarray) -> np.ndarray:
    return CausalAligner(model)(signals)


def _batches(signals: np.ndarray, rows: np.ndarray | None = None) -> Iterator[Tensor]:
    rows = np.arange(len(signals)) if rows is None else rows
    for start in range(0, len(rows), _BATCH):
        yield torch.tensor(np.asarray(signals[rows[start : start + _BATCH]]))


def _centre(x: Tensor) -> Tensor:
    return x.double() - x.double().mean(dim=-1, keepdim=True)


def _mean(batches: Iterable[Tensor]) -> Tensor:
    total, count = torch.zeros(()), 0
    for batch in batches:
        total, count = total + batch.sum(dim=0), count + len(batch)
    return total / count


def cohort_inputs(
    study: Study,
    windows: Windows,
    wanted: np.ndarray | None = None,
    reference: np.ndarray | None = None,
) -> np.ndarray:
    """Inputs for the `wanted` windows, each aligned by its subject's `reference` windows.

    Both are masks, and default to every window.
    """
    aligner, aligned = _Aligner(network_for(study)), study.signal.alignment != "none"
    rows = np.arange(len(windows)) if wanted is None else np.flatnonzero(wanted)
    shape = aligner.inputs(next(_batches(windows.signals[:1])), None).shape[1:]
    inputs, bases = np.empty((len(rows), *shape), dtype=np.float32), by_subject(windows.subjects)
    for subject, own in by_subject(windows.subjects[rows]).items():
        basis = bases[subject] if reference is None else bases[subject][reference[bases[subject]]]
        whitener = aligner.whitener(partial(_batches, windows.signals, basis)) if aligned else None
        for n, x in enumerate(_batches(windows.signals, rows[own])):
            inputs[own[n * _BATCH :][:_BATCH]] = aligner.inputs(x, whitener)
    return inputs
