"""The layers that private training has to swap."""

import math

from torch import nn

from fedeeg.errors import InputError
from models.spec import ModelSpec, Norm

_BATCH_NORMS = {1: nn.BatchNorm1d, 2: nn.BatchNorm2d, 3: nn.BatchNorm3d}


def norm_layer(norm: Norm, width: int, *, dims: int) -> nn.Module:
    if norm == "group":
        return nn.GroupNorm(math.gcd(4, width), width)
    return _BATCH_NORMS[dims](width)


def relu_after(norm: Norm) -> nn.Module:
    """Gradients for each window need a group norm's own output."""
    return nn.ReLU(inplace=norm == "batch")


def lstm_layer(n_inputs: int, n_hidden: int, *, opacus: bool) -> nn.Module:
    """Both kinds name their weights alike, so a saved model loads into either."""
    if opacus:
        from opacus.layers import DPLSTM  # slow to import, and plain training never needs it

        return DPLSTM(n_inputs, n_hidden, batch_first=True)
    return nn.LSTM(n_inputs, n_hidden, batch_first=True)


def require_samples(spec: ModelSpec, minimum: int) -> None:
    if spec.n_times < minimum:
        raise InputError(
            f"{spec.name} needs windows of at least {minimum} samples, and these have "
            f"{spec.n_times}. Raise signal.window or signal.sfreq."
        )
