"""From windows to a model's inputs, whitened by the subject's own mean covariance.

No label is read, and no subject's windows affect another's.
"""

import numpy as np
import torch
from torch import Tensor, nn

from client.eeg.windows import Windows
from models import spd
from models.networks.tangent import Tangent
from models.registry import build_model
from study.schema import Study

_SHRINKAGE = 0.01  # an average reference leaves the covariance singular


def model_inputs(model: nn.Module, signals: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """One subject's windows, aligned by the `reference` windows unless there are none."""
    x = torch.tensor(signals)
    if isinstance(model, Tangent):
        # Each band is whitened apart, and by the mean that suits a matrix logarithm.
        covariances = model.covariances(x)
        if reference is not None:
            mean = spd.log_euclidean_mean(model.covariances(torch.tensor(reference)))
            whitener = spd.invsqrtm(mean)
            covariances = whitener @ covariances @ whitener
        return model.vectors(covariances).numpy()
    if reference is None:
        return x.numpy()
    return (_whitener(torch.tensor(reference)) @ _centre(x)).float().numpy()


def _centre(x: Tensor) -> Tensor:
    return x.double() - x.double().mean(dim=-1, keepdim=True)


def _whitener(x: Tensor) -> Tensor:
    """Euclidean alignment (He and Wu, 2020)."""
    centred = _centre(x)
    covariance = (centred @ centred.mT).mean(dim=0) / x.shape[-1]
    return spd.invsqrtm(spd.shrink(covariance, _SHRINKAGE))


def cohort_inputs(study: Study, windows: Windows) -> np.ndarray:
    """Inputs for every window, each subject aligned by all of their own."""
    model, aligned = build_model(study.spec), study.signal.alignment != "none"
    shape = model_inputs(model, windows.signals[:1], None).shape[1:]
    inputs = np.empty((len(windows), *shape), dtype=np.float32)
    for subject in np.unique(windows.subjects):
        own = windows.subjects == subject
        signals = windows.signals[own]
        inputs[own] = model_inputs(model, signals, signals if aligned else None)
    return inputs
