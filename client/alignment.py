"""From windows to a model's inputs, whitened by the subject's own mean covariance.

No label is read, and no subject's windows affect another's.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from client.eeg.windows import Windows, by_subject
from models import spd
from models.networks.tangent import Tangent
from models.registry import build_model
from study.schema import Study

_SHRINKAGE = 0.01  # an average reference leaves the covariance singular
_BATCH = 256  # windows; a day-long recording must not be held in double precision


def model_inputs(model: nn.Module, signals: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """One subject's windows, aligned by the `reference` windows unless there are none."""
    whitener = None if reference is None else _whitener(model, _batches(reference))
    return np.concatenate([_inputs(model, x, whitener) for x in _batches(signals)])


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


def _whitener(model: nn.Module, batches: Iterable[Tensor]) -> Tensor:
    """Euclidean alignment (He and Wu, 2020)."""
    if isinstance(model, Tangent):
        # Each band is whitened apart, by the log-Euclidean mean, which suits a matrix logarithm.
        return spd.expm(-0.5 * _mean(spd.logm(model.covariances(x)) for x in batches))
    covariance = _mean(x @ x.mT / x.shape[-1] for x in map(_centre, batches))
    return spd.invsqrtm(spd.shrink(covariance, _SHRINKAGE))


def _inputs(model: nn.Module, x: Tensor, whitener: Tensor | None) -> np.ndarray:
    if isinstance(model, Tangent):
        bands = model.covariances(x)
        return model.vectors(bands if whitener is None else whitener @ bands @ whitener).numpy()
    return (x if whitener is None else whitener @ _centre(x)).float().numpy()


def cohort_inputs(
    study: Study,
    windows: Windows,
    wanted: np.ndarray | None = None,
    reference: np.ndarray | None = None,
) -> np.ndarray:
    """Inputs for the `wanted` windows, each aligned by its subject's `reference` windows.

    Both are masks, and default to every window.
    """
    model, aligned = build_model(study.spec), study.signal.alignment != "none"
    rows = np.arange(len(windows)) if wanted is None else np.flatnonzero(wanted)
    shape = model_inputs(model, windows.signals[:1], None).shape[1:]
    inputs = np.empty((len(rows), *shape), dtype=np.float32)
    bases = by_subject(windows.subjects)
    for subject, own in by_subject(windows.subjects[rows]).items():
        basis = bases[subject] if reference is None else bases[subject][reference[bases[subject]]]
        whitener = _whitener(model, _batches(windows.signals, basis)) if aligned else None
        for n, x in enumerate(_batches(windows.signals, rows[own])):
            inputs[own[n * _BATCH :][:_BATCH]] = _inputs(model, x, whitener)
    return inputs
