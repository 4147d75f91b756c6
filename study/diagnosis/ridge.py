"""Ridge regression on standardised features, solved from the sites' sums.

The second moments of 19 channels' features are five million numbers, which would show each site's
people almost whole. Conjugate gradients need only their products with two vectors, and reach the
pooled solution in about ten rounds. Each step is exact for the sites that took part in it, so one
that misses a round does no lasting harm.
"""

import torch
from torch import Tensor

from models.weights import Weights

_LEAST_VARIANCE = 1e-4  # of a feature, as a share of the mean, so that rounding is not blown up
_FIRST_CURVATURE = 0.2  # a guess, which the second round corrects
_SITES_DIFFER = 2  # the mean F statistic is near 1 where they do not


def sites_differ(sums: Weights) -> bool:
    """Whether the site explains features beyond what the class does: an F test, over all."""
    counts, scatter = sums["count"][0], sums["label_scatter"]
    n_classes, n_sites = len(counts), int(sums["sites"].round())
    freedom = float(counts.sum()) - n_sites - (n_classes - 1)
    # Where no site has two classes, to remove the sites would be to remove the classes.
    if n_sites < 2 or freedom < 3 or torch.linalg.matrix_rank(scatter, atol=1e-3) < n_classes - 1:
        return False
    (total, centred), (square, centred_square) = sums["total"][:, 0], sums["square"][:, 0]
    by_class = square.sum(dim=0) - (total**2 / counts[:, None]).sum(dim=0)
    explained = (centred * (torch.linalg.pinv(scatter, atol=1e-3) @ centred)).sum(dim=0)
    by_both = centred_square.sum(dim=0) - explained
    ratios = (by_class - by_both) / _floored(by_both) * (freedom - 2) / (n_sites - 1)
    return float(ratios.mean()) > _SITES_DIFFER


def _floored(variances: Tensor) -> Tensor:
    """Variances (..., n_features), kept above a share of their mean."""
    least = _LEAST_VARIANCE * variances.mean(dim=-1, keepdim=True).clamp(min=1e-6)
    return torch.maximum(variances, least)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """From two of (n_models, n_classes, n_features) to (n_models, 1, 1)."""
    return (first * second).sum(dim=(1, 2), keepdim=True)


def step(state: Weights, sums: Weights, penalty: float) -> Weights:
    """Every model's next `weight`, `bias` and `direction`. `penalty` is a share of the trace."""
    weight, direction, counts = state["weight"], state["direction"], sums["count"][..., None]
    harmonised, n_features = int(state["harmonised"]), weight.shape[-1]
    # What each person weighs. Weighting the classes would undo the centring of the sites.
    present = (counts > 0.5).double()
    balanced = present / (counts * present.sum(dim=1, keepdim=True)).clamp(min=1)
    shares = present / counts.sum(dim=1, keepdim=True).clamp(min=1) if harmonised else balanced
    mean = (shares * sums["total"][harmonised]).sum(dim=1, keepdim=True)
    variance = _floored((shares * sums["square"][harmonised]).sum(dim=1, keepdim=True) - mean**2)
    target = shares * (sums["total"][harmonised] - counts * mean)

    def curved(vector: Tensor, products: Tensor) -> Tensor:
        moments = (shares[..., None] * products).sum(dim=1)
        centred = moments - mean * (mean * vector).sum(dim=-1, keepdim=True)
        return centred + penalty * n_features * variance * vector

    residual = target - curved(weight, sums["along_weight"])
    if direction.any():
        bend = curved(direction, sums["along_direction"])
        curvature = _dot(direction, bend).clamp(min=1e-9)
        length = _dot(residual, direction) / curvature
        weight, steepest = weight + length * direction, (residual - length * bend) / variance
        direction = steepest - _dot(steepest, bend) / curvature * direction
    else:
        direction = residual / variance
        weight = direction / (n_features * (penalty + _FIRST_CURVATURE))
    # Of unit length, so that its products keep their digits when they are masked.
    direction = direction / _dot(direction, direction * variance).sqrt().clamp(min=1e-12)
    midpoint = (balanced * sums["total"][0]).sum(dim=1, keepdim=True)
    return {"weight": weight, "bias": -(weight * midpoint).sum(dim=-1), "direction": direction}
