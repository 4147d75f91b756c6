"""Adapting a trained model to one person, with their labels or without."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from client.learning.examples import Examples
from client.learning.training import predict, train_round
from models.own.network import head_of, last_layer
from study.schema import Adaptation, Study, Training

_BATCH = 128
_SELF_TRAINING_STEPS = 5
# Separations, in standard deviations. Two bell curves merge into one hump at 2.
_SURE = 1.8  # along the shared model's logits, for it to say which cluster is which class
_CLEAN = 4.5  # along the clusters' own logits, for them to stand without the shared model
_FEWEST_IN_CLUSTER = 3  # windows, to have a spread
_MAD_TO_DEVIATION = 1.4826


def adapt_unlabelled(model: nn.Module, inputs: np.ndarray, adaptation: Adaptation) -> bool:
    """Adapt the model in place to one person's inputs, as `adaptation` says.

    Returns whether self-training was unsure of them, and False without it.
    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    if adaptation.norm:
        adapt_norm(model, inputs)
    return adaptation.self_training and self_train(model, inputs, cautious=adaptation.cautious)


def fine_tune(model: nn.Module, examples: Examples, study: Study, *, seed: int) -> None:
    """All layers, as the 3D CNN paper does, or only the last."""
    training = Training(
        learning_rate=study.adaptation.learning_rate,
        precision=study.training.precision,
        local_epochs=study.adaptation.epochs,
        decay=1.0,
        batch_size=study.training.batch_size,
        balance_classes=study.training.balance_classes,
    )
    if study.adaptation.layers == "head":
        inputs = examples.batch(np.arange(len(examples)), "cpu")[0].numpy()
        examples = Examples(head_inputs(model, inputs).cpu().numpy(), examples.labels)
        model = head_of(model)
    train_round(model, None, examples, training, round=1, seed=seed)


@torch.no_grad()
def adapt_norm(model: nn.Module, inputs: np.ndarray) -> None:
    """Adaptive batch norm (Li et al., 2016): the statistics become this person's."""
    norms = [layer for layer in model.eval().modules() if isinstance(layer, _BatchNorm)]
    if not norms or len(inputs) < 2:
        return
    momenta, count = [layer.momentum for layer in norms], len(inputs) // _BATCH + 1
    for layer in norms:
        layer.reset_running_stats()
        layer.train().momentum = None  # a plain mean over the batches
    for start in range(count):  # interleaved, so that each batch spans the whole recording
        model(torch.tensor(inputs[start::count], device=next(model.parameters()).device))
    for layer, momentum in zip(norms, momenta, strict=True):
        layer.eval().momentum = momentum


@torch.no_grad()
def self_train(model: nn.Module, inputs: np.ndarray, *, cautious: bool = False) -> bool:
    """The last layer becomes the nearest of this person's class means, by its own soft guesses.

    It assumes that the windows hold every class, in similar amounts. Returns `is_unsure`.
    If `cautious`, it takes one step only where the clusters are both unsure and blurred, since
    further steps then lead to whatever else differs between recordings.

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    head, features = head_of(model), head_inputs(model, inputs)
    if (shared := _centred_logits(head, features)) is None:
        return True
    weight, bias, own = _clustered(features, shared, _SELF_TRAINING_STEPS)
    unsure = not _are_apart(shared, own, _SURE)
    if cautious and unsure and not _are_apart(own, own, _CLEAN):
        weight, bias, _ = _clustered(features, shared, 1)
    stored = model.get_parameter("classifier.weight")
    stored.copy_(weight.view_as(stored))
    model.get_parameter("classifier.bias").copy_(bias)
    return unsure


@torch.no_grad()
def is_unsure(head: nn.Module, features: Tensor) -> bool:
    """Whether the shared `head` fails to tell apart the clusters in a person's `head_inputs`.

    Self-training finds clusters in anyone, and only the shared model names them. If it barely
    tells them apart, the names are a guess. A person whom it gets clearly backwards passes.
    """
    if (shared := _centred_logits(head, features)) is None:
        return True
    *_, own = _clustered(features, shared, _SELF_TRAINING_STEPS)
    return not _are_apart(shared, own, _SURE)


def _centred_logits(head: nn.Module, features: Tensor) -> Tensor | None:
    """From features (n, n_hidden) to (n, n_classes), or None if all windows get the same."""
    logits = head(features)
    logits = _level(logits - logits.mean(dim=0))
    return logits if logits.square().mean().sqrt() > 1e-12 else None


def _clustered(features: Tensor, logits: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Soft k-means from centred logits. Gives a last layer's weight and bias, and its logits."""
    centre, confidence = features.mean(dim=0), logits.square().mean().sqrt()
    features = features - centre
    for _ in range(steps):
        guesses = (logits / logits.square().mean().sqrt()).softmax(dim=1)
        means = guesses.T @ features / guesses.sum(dim=0)[:, None]
        offsets = -means.square().sum(dim=1) / 2
        logits = _level(features @ means.T + offsets)
    scale = confidence / logits.square().mean().sqrt()
    return scale * means, scale * (offsets - means @ centre), logits


def _are_apart(logits: Tensor, own: Tensor, deviations: float) -> bool:
    """Whether every two clusters of `own` lie so far apart along `logits`, both (n, n_classes).

    It takes medians, so that a few windows with artefacts decide nothing.
    """
    values, clusters = logits.cpu().numpy(), own.argmax(dim=1).cpu().numpy()
    if np.bincount(clusters, minlength=values.shape[1]).min() < _FEWEST_IN_CLUSTER:
        return False
    for a, b in itertools.combinations(range(values.shape[1]), 2):
        first, second = ((values[:, a] - values[:, b])[clusters == n] for n in (a, b))
        scatter = np.concatenate([side - np.median(side) for side in (first, second)])
        deviation = _MAD_TO_DEVIATION * np.median(np.abs(scatter))
        if not np.median(first) - np.median(second) > deviations * deviation:
            return False
    return True


def _level(logits: Tensor) -> Tensor:
    """Logits (n, n_classes), less each row's mean."""
    return logits - logits.mean(dim=1, keepdim=True)


def head_inputs(model: nn.Module, inputs: np.ndarray) -> Tensor:
    """What the last layer reads, as (n, n_hidden).

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    parts: list[Tensor] = []
    with last_layer(model).register_forward_pre_hook(lambda _, read: parts.append(read[0])):
        predict(model, inputs)
    return torch.cat(parts).flatten(1)[: len(inputs)]  # a lone last window may have run twice
