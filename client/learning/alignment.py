"""From windows to a model's inputs, whitened by the subject's own mean covariance.

No label is read, and no subject's windows affect another's.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from client.learning.slips import require_windows
from fedeeg.disk_array import Array
from models import spd
from models.networks.tangent import EDGES, Tangent
from models.tuning import Tuned
from study.global_model import network_of
from study.schema import Study

_SHRINKAGE = 0.01  # an average reference leaves the covariance singular
_BAND_SHRINKAGE = 0.05  # a band has few frequencies to estimate from
_BATCH = 256  # windows; a day-long recording must not be held in double precision
_KARCHER_STEPS = 8


class Aligner:
    """`statistics` of windows are averaged, the mean gives a whitener, and `inputs` applies it."""

    def __init__(self, model: nn.Module) -> None:
        signal = getattr(model, "preprocessing", {})
        self._tangent = model if isinstance(model, Tangent) else None
        self._frozen = model.frozen if isinstance(model, Tuned) else lambda x: x
        self._method, self._signal = signal.get("alignment", "euclidean"), signal
        # Bands are whitened apart by their log-Euclidean mean, which suits a matrix logarithm.
        self._plain = not self._tangent and self._method not in ("spectral", "riemannian")
        self.aligns = self._method != "none"
        self.keeps_windows = not isinstance(model, Tangent | Tuned)  # or else it makes features

    def _bands(self, n_times: int) -> list[slice]:
        sfreq, band = self._signal["sfreq"], self._signal["band"]
        low, high = (0, sfreq) if band == "none" else band
        edges = [max(low, 1e-9), *(edge for edge in EDGES[1:] if low < edge < high), high]
        bins = np.searchsorted(np.fft.rfftfreq(n_times, 1 / sfreq), edges).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(bins) if b > a]

    def _covariances(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) in µV to (n, [n_bands,] n_chans, n_chans) in µV²."""
        if self._tangent:
            return self._tangent.covariances(x).real
        x = _centre(x)
        if self._method != "spectral":
            covariances = x @ x.mT / x.shape[-1]
            return covariances if self._plain else spd.shrink(covariances, _SHRINKAGE)
        spectra = torch.fft.rfft(x, norm="ortho")
        parts = (spectra[..., band] for band in self._bands(x.shape[-1]))
        powers = torch.stack([(part @ part.mH).real / part.shape[-1] for part in parts], dim=1)
        return spd.shrink(powers, _BAND_SHRINKAGE)

    def statistics(self, x: Tensor) -> Tensor:
        """What is averaged for a whitener: each window's covariances, or their logarithms.

        From windows (n, n_chans, n_times) in µV to (n, n_chans, n_chans), or to
        (n, n_bands, n_chans, n_chans) where bands are whitened apart.
        """
        return self._covariances(x) if self._plain else spd.logm(self._covariances(x))

    def from_mean(self, mean: Tensor) -> Tensor:
        """From a mean (..., n_chans, n_chans) of `statistics` to a whitener of the same shape."""
        return spd.invsqrtm(spd.shrink(mean, _SHRINKAGE)) if self._plain else spd.expm(-0.5 * mean)

    def whitener(
        self, batches: Callable[[], Iterable[Tensor]], mean: Tensor | None = None
    ) -> Tensor:
        """He and Wu, 2020. Riemannian alignment refines it to the Karcher mean (Zanini, 2018)."""
        whitener = self.from_mean(_mean(map(self.statistics, batches())) if mean is None else mean)
        for _ in range(_KARCHER_STEPS if self._method == "riemannian" else 0):
            drift = _mean(spd.logm(whitener @ self._covariances(x) @ whitener) for x in batches())
            whitener = spd.sqrtm(whitener @ spd.expm(-drift) @ whitener)
        return whitener

    def inputs(self, x: Tensor, whitener: Tensor | None) -> np.ndarray:
        """From windows (n, n_chans, n_times) in µV to float32 inputs, as `aligned_inputs` gives.

        `whitener` is (n_chans, n_chans) or (n_bands, n_chans, n_chans). With n in front, each
        window has its own.
        """
        if self._tangent:
            bands = self._tangent.covariances(x)
            if whitener is not None:
                bands = whitener.to(bands) @ bands @ whitener.to(bands)
            return self._tangent.vectors(bands).numpy()
        return self._frozen(self._whitened(x, whitener).float()).numpy()

    def of_person(
        self, signals: Array, rows: np.ndarray, basis: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Batches of inputs for the indices `rows` of `signals`, aligned by those at `basis`."""
        whitener = self.whitener(partial(_batches, signals, basis)) if self.aligns else None
        return (self.inputs(x, whitener) for x in _batches(signals, rows))

    def _whitened(self, x: Tensor, whitener: Tensor | None) -> Tensor:
        """From windows (n, n_chans, n_times) to the same shape."""
        if whitener is None or self._method != "spectral":
            return x if whitener is None else whitener @ _centre(x)
        spectra = torch.fft.rfft(_centre(x))
        white = torch.zeros_like(spectra)
        for band, own in zip(self._bands(x.shape[-1]), whitener.unbind(-3), strict=True):
            white[..., band] = own.to(spectra.dtype) @ spectra[..., band]
        return torch.fft.irfft(white, x.shape[-1])


def network_for(study: Study) -> nn.Module:
    """An untrained one that knows how its inputs are prepared, as a saved model does."""
    model = network_of(study)
    model.preprocessing = study.signal.model_dump()  # type: ignore[assignment]
    return model


def whitener(model: nn.Module, reference: np.ndarray) -> Tensor:
    """One subject's alignment, from their `reference` windows.

    From windows (n, n_chans, n_times) in µV to a float64 matrix (n_chans, n_chans). The tangent
    model and spectral alignment have one for each band: (n_bands, n_chans, n_chans).
    """
    return Aligner(model).whitener(lambda: _batches(reference))


def whiteners(model: nn.Module, signals: np.ndarray, groups: Iterable[np.ndarray]) -> Tensor:
    """A whitener for each group of rows of `signals`, (n, n_chans, n_times) in µV, stacked."""
    aligner = Aligner(model)
    each = torch.cat([aligner.statistics(x) for x in _batches(signals)])
    return torch.stack(
        [aligner.whitener(partial(_batches, signals, rows), _mean([each[rows]])) for rows in groups]
    )


def aligned_inputs(model: nn.Module, signals: np.ndarray, whitener: Tensor | None) -> np.ndarray:
    """From windows (n, n_chans, n_times) in µV to float32 inputs, aligned by any `whitener`.

    `whitener` is (n_chans, n_chans) or (n_bands, n_chans, n_chans). The inputs are
    (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    aligner = Aligner(model)
    return np.concatenate([aligner.inputs(x, whitener) for x in _batches(signals)])


def model_inputs(model: nn.Module, signals: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """One subject's windows as a model's inputs, aligned by the `reference` windows if given.

    Parameters
    ----------
    model : torch.nn.Module
        A network from `SavedModel.build`, which knows its method of alignment.
    signals : ndarray, shape (n, n_chans, n_times)
        Windows in µV, already prepared as `SavedModel.preprocessing` says.
    reference : ndarray, shape (n_reference, n_chans, n_times), or None
        Windows of the same subject in µV, whose mean covariance whitens `signals`. They may be
        `signals` itself. Give None for a model that was trained without alignment.

    Returns
    -------
    inputs : ndarray of float32, shape (n, n_chans, n_times) or (n, n_features)
        What `predict` takes: vectors for the tangent model, the outputs of a frozen base, and
        windows for the others. Aligned windows have no unit, and unaligned ones stay in µV.
    """
    require_windows(model, signals, reference)
    return aligned_inputs(model, signals, None if reference is None else whitener(model, reference))


class CausalAligner:
    """For a stream: each window is aligned by itself and all that came before it."""

    def __init__(self, model: nn.Module) -> None:
        self._aligner, self._total, self._count = Aligner(model), torch.zeros(()), 0

    def __call__(self, signals: np.ndarray) -> np.ndarray:
        """From the next windows (n, n_chans, n_times) in µV to aligned inputs.

        The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
        """
        parts = []
        for x in _batches(signals):
            sums = self._total + self._aligner.statistics(x).cumsum(dim=0)
            counts = self._count + torch.arange(1, len(x) + 1).view(-1, *[1] * (sums.ndim - 1))
            parts.append(self._aligner.inputs(x, self._aligner.from_mean(sums / counts)))
            self._total, self._count = sums[-1], self._count + len(x)
        return np.concatenate(parts)


def causal_inputs(model: nn.Module, signals: np.ndarray) -> np.ndarray:
    """From windows (n, n_chans, n_times) in µV to inputs, each aligned by the windows up to it.

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    return CausalAligner(model)(signals)


def _batches(signals: Array, rows: np.ndarray | None = None) -> Iterator[Tensor]:
    """Windows (n, n_chans, n_times), or those at the indices `rows`, a batch at a time."""
    rows = np.arange(len(signals)) if rows is None else rows
    for start in range(0, len(rows), _BATCH):
        yield torch.tensor(np.asarray(signals[rows[start : start + _BATCH]]))


def _centre(x: Tensor) -> Tensor:
    """Windows (n, n_chans, n_times) less each channel's mean, in double precision."""
    return x.double() - x.double().mean(dim=-1, keepdim=True)


def _mean(batches: Iterable[Tensor]) -> Tensor:
    """The mean over the first axis of all the batches, each of shape (n_batch, ...)."""
    total, count = torch.zeros(()), 0
    for batch in batches:
        total, count = total + batch.sum(dim=0), count + len(batch)
    return total / count
