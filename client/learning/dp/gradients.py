"""The sum of each window's, or each person's, clipped gradient."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from client.learning.dp.per_example import example_gradients
from client.learning.examples import Examples
from client.learning.training import emphasis
from models.networks.scalp import widened
from models.own.faults import NetworkError
from models.own.network import OwnNetwork
from models.own.privacy import window_gradients
from models.weights import trained_parameters

_MAX_BATCH = 32
_MAX_VALUES = 2**25  # of per-window gradients held at once
_MAX_LINEAR_BATCH = 512  # a small model's time goes into Python, not arithmetic


def _batches(model: nn.Module, rows: np.ndarray, examples: Examples) -> Iterator[np.ndarray]:
    """Row indices (n,), in batches small enough to hold a gradient for each row."""
    limit = _MAX_LINEAR_BATCH if examples.inputs.ndim == 2 else _MAX_BATCH
    size = max(min(_MAX_VALUES // sum(p.numel() for p in model.parameters()), limit), 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _losses(model: nn.Module, examples: Examples, rows: np.ndarray) -> Tensor:
    """The cross-entropy (n,) of each example at the row indices (n,)."""
    x, y = examples.batch(rows, next(model.parameters()).device)
    return functional.cross_entropy(model(x), y, reduction="none")


def _add_clipped(
    total: Tensor, model: nn.Module, gradients: Sequence[Tensor], bound: float
) -> None:
    """Clip each unit's gradient to the norm `bound`, and add it to `total` (n_weights,).

    `gradients` has a tensor (n_units, ...) for each parameter. The norm is over all of them.
    """
    stored = [_stored(gradient) for gradient in gradients]
    norms = torch.cat([torch.linalg.vector_norm(values, dim=2) for values, _ in stored]).norm(dim=0)
    # To stop on a unit that is not finite would tell that it exists. So it counts as zero.
    if not (sound := norms.isfinite()).all():
        stored, norms = [(values[:, sound], order) for values, order in stored], norms[sound]
    factors = (bound * (1 - 1e-5) / norms).clamp(max=1)  # the margin covers rounding
    parts = []
    for (values, order), gradient, parameter in zip(
        stored, gradients, trained_parameters(model).values(), strict=True
    ):
        summed = (factors @ values).view([gradient.shape[dim] if dim else 1 for dim in order])
        summed = summed.permute([order.index(dim) for dim in range(len(order))])
        parts.append(widened(summed, parameter).flatten())
    total += torch.cat(parts)


def _stored(gradient: Tensor) -> tuple[Tensor, list[int]]:
    """As (anything, units, anything) in the order that it has in memory, which saves a copy."""
    order = sorted(range(gradient.ndim), key=lambda dim: -gradient.stride()[dim])
    shape, at = [gradient.shape[dim] for dim in order], order.index(0)
    sizes = math.prod(shape[:at]), len(gradient), math.prod(shape[at + 1 :])
    return gradient.permute(order).reshape(sizes), order


def _zeros(model: nn.Module) -> Tensor:
    parameters = list(trained_parameters(model).values())
    return parameters[0].new_zeros(sum(p.numel() for p in parameters), dtype=torch.float64)


def window_sum(model: nn.Module, examples: Examples, rows: np.ndarray, bound: float) -> Tensor:
    """The sum (n_weights,) of the windows' gradients, each clipped to the norm `bound`.

    `rows` holds indices (n,) into `examples`.
    """
    total = _zeros(model)
    for batch in _batches(model, rows, examples):
        if isinstance(model, OwnNetwork):
            gradients = list(window_gradients(model, *examples.batch(batch, total.device)).values())
        else:
            gradients = example_gradients(model, partial(_losses, model, examples, batch))
        _add_clipped(total, model, gradients, bound)
    return total


def subject_sum(
    model: nn.Module,
    examples: Examples,
    people: Sequence[np.ndarray],
    bound: float,
    *,
    balance: bool,
) -> Tensor:
    """The sum (n_weights,) of the people's gradients, each clipped to the norm `bound`.

    `people` holds each one's row indices (n_own,). Their gradient is that of their mean loss.
    """
    total, parameters = _zeros(model), list(trained_parameters(model).values())
    for rows in people:
        labels = torch.from_numpy(examples.labels[rows])
        shares = (emphasis(labels) if balance else torch.ones(len(rows))) / len(rows)
        try:
            for batch in _batches(model, np.arange(len(rows)), examples):
                (_losses(model, examples, rows[batch]) @ shares[batch].to(total.device)).backward()
        except NetworkError:  # as for a gradient that is not finite
            model.zero_grad()
        _add_clipped(
            total,
            model,
            [torch.zeros_like(p)[None] if p.grad is None else p.grad[None] for p in parameters],
            bound,
        )
        model.zero_grad()
    return total
