"""Gradient descent on a linear model by the gradient's formula, which is quicker than autograd."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from client.learning.examples import Examples
from models.networks.tangent import Tangent
from models.tuning import Tuned
from models.weights import Weights
from study.schema import Training


def applies(model: nn.Module, examples: Examples, training: Training) -> bool:
    is_linear = isinstance(model, Tangent) or (isinstance(model, Tuned) and model.is_head)
    has_features = examples.inputs.ndim == 2 and next(model.parameters()).is_cpu
    is_plain = training.optimizer == "sgd" and not (training.noise or training.mixup)
    return is_linear and has_features and is_plain


def descend(
    model: nn.Module,
    examples: Examples,
    batches: Sequence[Tensor],
    shares: Tensor,
    *,
    rate: float,
    decay: float,
    pull: float,
    anchors: Weights,
) -> float:
    """One epoch, in place. Returns the sum of the examples' losses, each times its share (n,).

    `batches` are indices into the examples. `pull` is FedProx's, towards the `anchors`.
    """
    names = "classifier.weight", "classifier.bias"
    weight, bias = (model.get_parameter(name).detach().numpy() for name in names)
    total = 0.0
    with np.errstate(all="ignore"):  # the caller looks for divergence
        for batch in batches:
            chosen = batch.numpy()
            x, own = examples.array(chosen), shares.numpy()[chosen]
            right = examples.labels[chosen], np.arange(len(chosen))
            # Only the differences from the last class matter, which saves a pass over the inputs.
            logits = np.zeros((len(weight), len(x)), weight.dtype)
            logits[:-1] = (weight[:-1] - weight[-1]) @ x.T + (bias[:-1] - bias[-1])[:, None]
            logits -= logits.max(axis=0)
            slopes = np.exp(logits)
            total += float((np.log(sums := slopes.sum(axis=0)) - logits[right]) @ own)
            slopes /= sums
            slopes[right] -= 1
            slopes *= own / len(x)
            step, of_weight = decay * weight, slopes[:-1] @ x
            step[:-1] += of_weight
            step[-1] -= of_weight.sum(axis=0)
            steps = step, slopes.sum(axis=1)
            for name, value, step in zip(names, (weight, bias), steps, strict=True):
                value -= rate * (step + pull * (value - anchors[name].numpy()) if pull else step)
    return total
