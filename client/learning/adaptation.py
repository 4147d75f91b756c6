"""Adapting a trained model to one person, with their labels or without."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from client.learning.examples import Examples
from client.learning.training import make_optimizer, predict, train_round
from study.schema import Adaptation, Study, Training

_BATCH = 128
_SELF_TRAINING_STEPS = 5


def adapt_unlabelled(model: nn.Module, inputs: np.ndarray, adaptation: Adaptation) -> None:
    """Adapt the model in place to one person's inputs, as `adaptation` says.

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    if adaptation.norm:
        adapt_norm(model, inputs)
    if adaptation.self_training:
        self_train(model, inputs)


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
        model = model.get_submodule("classifier")
    train_round(model, make_optimizer(model, training), examples, training, round=1, seed=seed)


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
def self_train(model: nn.Module, inputs: np.ndarray) -> None:
    """The last layer becomes the nearest of this person's class means, by its own soft guesses.

    It assumes that the windows hold every class, in similar amounts.

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    head, features = model.get_submodule("classifier"), head_inputs(model, inputs)
    logits, centre = head(features), features.mean(dim=0)
    logits, features = _level(logits - logits.mean(dim=0)), features - centre
    if not (confidence := logits.square().mean().sqrt()) > 1e-12:
        return
    for _ in range(_SELF_TRAINING_STEPS):
        guesses = (logits / logits.square().mean().sqrt()).softmax(dim=1)
        means = guesses.T @ features / guesses.sum(dim=0)[:, None]
        offsets = -means.square().sum(dim=1) / 2
        logits = _level(features @ means.T + offsets)
    scale = confidence / logits.square().mean().sqrt()
    head.get_parameter("weight").copy_(scale * means)
    head.get_parameter("bias").copy_(scale * (offsets - means @ centre))


def _level(logits: Tensor) -> Tensor:
    """Logits (n, n_classes), less each row's mean."""
    return logits - logits.mean(dim=1, keepdim=True)


def head_inputs(model: nn.Module, inputs: np.ndarray) -> Tensor:
    """What the last layer reads, as (n, n_hidden).

    The inputs are (n, n_chans, n_times), or (n, n_features) for the tangent model.
    """
    parts: list[Tensor] = []
    head = model.get_submodule("classifier")
    with head.register_forward_pre_hook(lambda _, read: parts.append(read[0])):
        predict(model, inputs)
    return torch.cat(parts)
