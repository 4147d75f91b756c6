"""A round of DP-SGD that uses no count, loss or statistic of the data."""

import numpy as np
import torch
from torch import Tensor, nn

from client.learning.dp.gradients import subject_sum, window_sum
from client.learning.examples import Examples
from client.learning.training import NotFiniteError
from models.weights import all_finite, live_weights
from study.privacy.accounting import Mechanism, calibrate
from study.privacy.stream import Stream
from study.schema import Privacy, Study


def noised_sum(
    model: nn.Module,
    examples: Examples,
    privacy: Privacy,
    mechanism: Mechanism,
    stream: Stream,
    *,
    balance: bool = True,
) -> Tensor:
    """One step's gradient. Each unit is sampled on its own, and an empty batch is noised too."""
    if privacy.unit == "window":
        rows = np.flatnonzero(stream.uniform(len(examples.labels)) < mechanism.rate)
        total = window_sum(model, examples, rows, privacy.clip)
    else:
        if examples.subjects is None:
            raise ValueError("The unit subject needs each window's subject.")
        names, whose = np.unique(examples.subjects, return_inverse=True)
        drawn = np.flatnonzero(stream.uniform(len(names)) < mechanism.rate)
        people = [_some(np.flatnonzero(whose == n), privacy.windows, stream) for n in drawn]
        total = subject_sum(model, examples, people, privacy.clip, balance=balance)
    noise = mechanism.noise * privacy.clip * stream.normal(len(total))
    return (total + noise.to(total.device)).float()


def _some(rows: np.ndarray, count: int, stream: Stream) -> np.ndarray:
    """At most `count` of the row indices (n,), drawn at random and left in their order."""
    return rows[np.sort(np.argsort(stream.uniform(len(rows)))[:count])]


def train_privately(
    model: nn.Module, examples: Examples, study: Study, privacy: Privacy, stream: Stream
) -> None:
    mechanism, parameters = calibrate(privacy, study.federation.rounds), list(model.parameters())
    balance = study.training.balance_classes
    model.eval()  # no dropout: one unit would shift the others' masks, which PyTorch seeds weakly
    for _ in range(mechanism.steps):
        gradient = noised_sum(model, examples, privacy, mechanism, stream, balance=balance)
        # The usual divisor, the expected batch size, would give away the size of the data.
        step = privacy.learning_rate * gradient / gradient.square().mean().sqrt()
        with torch.no_grad():
            for p, part in zip(
                parameters, step.split([p.numel() for p in parameters]), strict=True
            ):
                p.sub_(part.view(p.shape))
    if not all_finite(live_weights(model)):
        raise NotFiniteError
