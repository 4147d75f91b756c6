"""A round of DP-SGD that uses no count, loss or statistic of the data."""

import numpy as np
import torch
from torch import Tensor, nn

from client.learning.dp.gradients import subject_sum, window_sum
from client.learning.examples import Examples
from client.learning.training import NotFiniteError
from models.weights import Weights, all_finite, get_weights, set_weights, trained_parameters
from study.privacy.accounting import Mechanism, calibrate
from study.privacy.descent import descent
from study.privacy.noise import noised
from study.privacy.stream import Stream
from study.schema import Privacy, Study


def _clipped_sum(
    model: nn.Module,
    examples: Examples,
    privacy: Privacy,
    rate: float,
    stream: Stream,
    balance: bool,
) -> Tensor:
    """Each unit is sampled on its own."""
    model.eval()  # no dropout: one unit would shift the others' masks, which PyTorch seeds weakly
    if privacy.unit == "window":
        rows = np.flatnonzero(stream.uniform(len(examples.labels)) < rate)
        return window_sum(model, examples, rows, privacy.clip)
    if examples.subjects is None:
        raise ValueError("The unit subject needs each window's subject.")
    names, whose = np.unique(examples.subjects, return_inverse=True)
    drawn = np.flatnonzero(stream.uniform(len(names)) < rate)
    people = [_some(np.flatnonzero(whose == n), privacy.windows, stream) for n in drawn]
    return subject_sum(model, examples, people, privacy.clip, balance=balance)


def noised_sum(
    model: nn.Module,
    examples: Examples,
    privacy: Privacy,
    mechanism: Mechanism,
    stream: Stream,
    *,
    balance: bool = True,
) -> Tensor:
    """One step's gradient (n_weights,). An empty batch is noised too."""
    total = _clipped_sum(model, examples, privacy, mechanism.rate, stream, balance)
    noise = mechanism.noise * privacy.clip * stream.normal(len(total))
    return (total + noise.to(total.device)).float()


def _some(rows: np.ndarray, count: int, stream: Stream) -> np.ndarray:
    """At most `count` of the row indices (n,), drawn at random and left in their order."""
    return rows[np.sort(np.argsort(stream.uniform(len(rows)))[:count])]


def _by_name(model: nn.Module, flat: Tensor) -> Weights:
    named = trained_parameters(model)
    parts = flat.split([p.numel() for p in named.values()])
    return {key: part.view(p.shape) for (key, p), part in zip(named.items(), parts, strict=True)}


def shared_gradient(
    model: nn.Module, examples: Examples, study: Study, privacy: Privacy, stream: Stream
) -> Weights:
    """In clipping bounds, with this site's share of the noise. It must be masked."""
    mechanism, balance = calibrate(privacy, study.federation.rounds), study.training.balance_classes
    total = _clipped_sum(model, examples, privacy, mechanism.rate, stream, balance).cpu().numpy()
    return _by_name(model, torch.from_numpy(noised(total / privacy.clip, mechanism, stream)))


def train_privately(
    model: nn.Module, examples: Examples, study: Study, privacy: Privacy, stream: Stream
) -> None:
    mechanism, balance = calibrate(privacy, study.federation.rounds), study.training.balance_classes
    weights = get_weights(model)  # apart, so that nothing but noised steps can reach them
    for _ in range(mechanism.steps):
        gradient = noised_sum(model, examples, privacy, mechanism, stream, balance=balance)
        for key, step in _by_name(model, descent(gradient, privacy.learning_rate)).items():
            weights[key].sub_(step.cpu())
        set_weights(model, weights)
    if not all_finite(weights):
        raise NotFiniteError
