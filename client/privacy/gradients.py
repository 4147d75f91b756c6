"""The sum of each window's, or each person's, clipped gradient."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from opacus import GradSampleModule
from torch import Tensor, nn
from torch.nn import functional

from client.training import Examples, emphasis

_MAX_BATCH = 32
_MAX_VALUES = 2**25  # of per-window gradients held at once
_MAX_LINEAR_BATCH = 512  # a small model's time goes into Python, not arithmetic


def _batches(model: nn.Module, rows: np.ndarray, examples: Examples) -> Iterator[np.ndarray]:
    limit = _MAX_LINEAR_BATCH if examples.inputs.ndim == 2 else _MAX_BATCH
    size = max(min(_MAX_VALUES // sum(p.numel() for p in model.parameters()), limit), 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _losses(model: nn.Module, examples: Examples, rows: np.ndarray) -> Tensor:
    device = next(model.parameters()).device
    x, y = (torch.from_numpy(a[rows]).to(device) for a in (examples.inputs, examples.labels))
    return functional.cross_entropy(model(x), y, reduction="none")


def _add_clipped(total: Tensor, gradients: Sequence[Tensor], bound: float) -> None:
    """`gradients` has a tensor for each parameter, and each of those a row for each unit."""
    rows = [gradient.flatten(1) for gradient in gradients]
    norms = torch.stack([part.norm(dim=1) for part in rows]).norm(dim=0)
    # To stop on a unit that is not finite would tell that it exists. So it counts as zero.
    if not (sound := norms.isfinite()).all():
        rows, norms = [part[sound] for part in rows], norms[sound]
    factors = (bound * (1 - 1e-5) / norms).clamp(max=1)  # the margin covers rounding
    total += torch.cat([factors @ part for part in rows])


def _zeros(model: nn.Module) -> Tensor:
    parameters = list(model.parameters())
    return parameters[0].new_zeros(sum(p.numel() for p in parameters), dtype=torch.float64)


def window_sum(model: nn.Module, examples: Examples, rows: np.ndarray, bound: float) -> Tensor:
    total, hooked = _zeros(model), GradSampleModule(model, loss_reduction="sum")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Full backward hook is firing")  # inputs need no gradient
        for batch in _batches(model, rows, examples):
            _losses(hooked, examples, batch).sum().backward()
            _add_clipped(total, [p.grad_sample for p in hooked.parameters()], bound)
            hooked.zero_grad(set_to_none=True)
    hooked.to_standard_module()
    return total


def subject_sum(
    model: nn.Module,
    examples: Examples,
    people: Sequence[np.ndarray],
    bound: float,
    *,
    balance: bool,
) -> Tensor:
    """`people` holds each one's rows. Their gradient is that of their mean loss."""
    total, parameters = _zeros(model), list(model.parameters())
    for rows in people:
        labels = torch.from_numpy(examples.labels[rows])
        shares = (emphasis(labels) if balance else torch.ones(len(rows))) / len(rows)
        for batch in _batches(model, np.arange(len(rows)), examples):
            (_losses(model, examples, rows[batch]) @ shares[batch].to(total.device)).backward()
        _add_clipped(total, [p.grad[None] for p in parameters if p.grad is not None], bound)
        model.zero_grad()
    return total
