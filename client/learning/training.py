"""Training and prediction at one place. Nothing here knows about Flower."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from client.learning import linear
from client.learning.augmentation import augmented, cropped, followers
from client.learning.device import precision
from client.learning.examples import Examples
from client.learning.limits import NO_LIMITS, Limits
from client.learning.slips import explaining_inputs, require_network
from fedeeg.disk_array import Array
from fedeeg.errors import InputError
from models.own.network import n_outputs_of, watching_constants
from models.weights import Weights, all_finite, live_weights, set_weights, trained_parameters
from study.global_model import network_of
from study.schema import Study, Training
from study.seeds import derive_seed, seeded


class NotFiniteError(InputError):
    def __init__(self) -> None:
        super().__init__(
            "Training diverged: a loss, weight or output is not finite. Lower the learning rate."
        )


def model_with(study: Study, weights: Weights, device: str, *, opacus: bool = False) -> nn.Module:
    model = network_of(study, opacus=opacus)
    set_weights(model, weights)
    return model.to(device)


def make_optimizer(model: nn.Module, training: Training) -> torch.optim.Optimizer:
    # A penalty on biases would keep them from undoing an offset in the inputs.
    groups: list[dict[str, Any]] = [
        {"params": [p for p in model.parameters() if p.ndim > 1]},
        {"params": [p for p in model.parameters() if p.ndim <= 1], "weight_decay": 0.0},
    ]
    rate, decay = training.learning_rate, training.weight_decay
    if training.optimizer == "sgd":
        return torch.optim.SGD(groups, rate, weight_decay=decay)
    return torch.optim.Adam(groups, rate, weight_decay=decay, fused=True)


def train_round(
    model: nn.Module,
    optimizer: torch.optim.Optimizer | None,
    examples: Examples,
    training: Training,
    *,
    round: int,
    seed: int,
    proximal_mu: float = 0.0,
    anchor: Weights | None = None,
    by_person: bool = False,
) -> float:
    """Train for one round's epochs, counting rounds from 1. Returns the last epoch's mean loss.

    Give an `optimizer` only if it is to be kept from round to round.
    `by_person`, everyone weighs the same, however many windows they have.
    """
    if len(examples.labels) < 2:
        raise InputError("Training needs at least two windows. Lower signal.window or signal.step.")
    device = next(model.parameters()).device
    labels = torch.tensor(examples.labels)
    shares = emphasis(labels) if training.balance_classes else torch.ones(len(labels))
    if by_person:
        shares = _person_shares(examples, balance=training.balance_classes)
    pulled = trained_parameters(model).items() if proximal_mu else ()
    anchors = {k: (anchor[k] if anchor else p.detach()).to(device, copy=True) for k, p in pulled}
    descend: Callable[..., float] = partial(linear.descend, decay=training.weight_decay)
    if not linear.applies(model, examples, training):
        descend = partial(_descend, optimizer or make_optimizer(model, training), training)
    # Batches of even size, because batch norm cannot train on a leftover single window.
    n_batches = min(math.ceil(len(labels) / training.batch_size), len(labels) // 2)
    model.train()
    with seeded(seed), watching_constants(model):
        for epoch in range((round - 1) * training.local_epochs, round * training.local_epochs):
            rate = training.learning_rate * training.decay ** (epoch // training.decay_every)
            batches = torch.randperm(len(labels)).tensor_split(n_batches)
            total = descend(
                model, examples, batches, shares, rate=rate, pull=proximal_mu, anchors=anchors
            )
            if not (math.isfinite(total) and all_finite(live_weights(model))):
                raise NotFiniteError
    return total / len(labels)


def _descend(
    optimizer: torch.optim.Optimizer,
    training: Training,
    model: nn.Module,
    examples: Examples,
    batches: Sequence[Tensor],
    shares: Tensor,
    *,
    rate: float,
    pull: float,
    anchors: Weights,
) -> float:
    """As `linear.descend` with `shares` (n,), for any network."""
    device, n_classes = next(model.parameters()).device, n_outputs_of(model)
    pulled = [(p, anchors[key]) for key, p in trained_parameters(model).items() if pull]
    following, total = followers(examples), torch.zeros((), device=device)
    for group in optimizer.param_groups:
        group["lr"] = rate
    for batch in batches:
        x, y = examples.batch(batch.numpy(), device)
        if training.random_crop:
            x = cropped(x, examples.batch(following[batch.numpy()], device)[0])
        x, targets = augmented(x, y, shares[batch].to(device), training, n_classes)
        with precision(model, training):
            logits = model(x)
        loss = functional.cross_entropy(logits.float(), targets, reduction="none").mean()
        drift = sum((now - before).square().sum() for now, before in pulled)
        optimizer.zero_grad()
        (loss + pull / 2 * drift).backward()
        optimizer.step()
        total += loss.detach() * len(batch)
    return total.item()


def set_aside(
    study: Study, examples: Examples, name: str, limits: Limits = NO_LIMITS
) -> tuple[Examples, Examples | None]:
    """Those to train on, and those of the validation subjects, who are at least two or none."""
    if not (study.federation.validation and limits.share_scores) or examples.subjects is None:
        return examples, None
    names, whose = np.unique(examples.subjects, return_inverse=True)
    count = max(round(study.federation.validation * len(names)), 2)
    aside = (
        np.random.default_rng(derive_seed(study.seed, name)).permutation(len(names))[whose] < count
    )
    is_too_few = len(names) - count < limits.min_subjects
    if is_too_few or set(examples.labels[~aside]) != set(examples.labels):
        return examples, None
    return examples.take(~aside), examples.take(aside)


def validate(model: nn.Module, examples: Examples | None) -> float | None:
    """Balanced accuracy."""
    if examples is None:
        return None
    parts = np.array_split(np.arange(len(examples)), len(examples) // 256 + 1)
    found = np.concatenate([predict(model, examples.array(rows)) for rows in parts])
    right = found.argmax(axis=1) == examples.labels
    return float(
        np.mean([right[examples.labels == label].mean() for label in set(examples.labels)])
    )


def emphasis(labels: Tensor) -> Tensor:
    """Weights with mean 1 under which every class counts equally.

    From class indices (n,) to weights (n,).
    """
    counts = labels.bincount()
    return len(labels) / (counts.count_nonzero() * counts[labels])


@torch.no_grad()
def predict(model: nn.Module, inputs: Array, *, batch_size: int = 32) -> np.ndarray:
    """Class probabilities for each window. No window affects another's.

    Parameters
    ----------
    model : torch.nn.Module
        A trained network, as from `SavedModel.build`. It is left in evaluation mode.
    inputs : ndarray of float32, shape (n, n_chans, n_times) or (n, n_features)
        What `model_inputs` gives for this model.
    batch_size : int
        How many windows go to the model's device at once.

    Returns
    -------
    probabilities : ndarray, shape (n, n_classes)
        Each row sums to 1. The columns are in the order of `SavedModel.spec.classes`.

    Raises
    ------
    InputError
        If an output of the network is not finite.
    """
    require_network(model)
    device = next(model.parameters()).device
    model.eval()
    with explaining_inputs(model):
        starts = range(0, len(inputs) or 1, batch_size)
        batches = (torch.as_tensor(inputs[start : start + batch_size]) for start in starts)
        logits = torch.cat([model(x.to(device, torch.float32)) for x in batches])
    if not logits.isfinite().all():
        raise NotFiniteError
    return logits.softmax(dim=1).cpu().numpy()


def _person_shares(examples: Examples, *, balance: bool) -> Tensor:
    """Weights (n,) with mean 1, under which every person of a class counts equally."""
    labels, shares = torch.tensor(examples.person_labels), torch.empty(len(examples))
    own = emphasis(labels) if balance else torch.ones(len(labels))
    for share, rows in zip(own, examples.people.values(), strict=True):
        shares[rows] = share / len(rows)
    return shares / shares.mean()
