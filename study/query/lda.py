"""Linear discriminant analysis from sums, which sites can add up without sharing a row."""

from dataclasses import dataclass

import numpy as np

_SINGULAR = 1e-7  # of the largest variance; a direction with less is rounding error


@dataclass(frozen=True)
class Discriminant:
    weights: np.ndarray  # (classes, features)
    intercepts: np.ndarray

    def predict(self, rows: np.ndarray) -> np.ndarray:
        """From rows (n, n_features) to class indices (n,)."""
        return (rows @ self.weights.T + self.intercepts).argmax(axis=1)


def class_sums(rows: np.ndarray, labels: np.ndarray, n_classes: int) -> list[np.ndarray]:
    """Of each class: the count, the sum of its rows, and the sum of their outer products.

    From rows (n, n_features) and class indices (n,) to arrays (n_classes,), (n_classes, n_features)
    and (n_classes, n_features, n_features).
    """
    member = np.eye(n_classes)[labels]
    return [member.sum(axis=0), member.T @ rows, np.einsum("nc,ni,nj->cij", member, rows, rows)]


def fit_lda(
    counts: np.ndarray, sums: np.ndarray, products: np.ndarray, *, floor: float = 0
) -> Discriminant:
    """Priors are the classes' shares, and a class with nobody in it is never predicted.

    Noise can make a variance negative. `floor` is the least that is believed.

    As `class_sums` gives them, `counts` is (n_classes,), `sums` is (n_classes, n_features) and
    `products` is (n_classes, n_features, n_features).
    """
    present = counts > 0
    means = sums / np.where(present, counts, 1)[:, None]
    variances, axes = np.linalg.eigh((products.sum(axis=0) - sums.T @ means) / counts.sum())
    variances = np.maximum(variances, floor)
    real = variances > _SINGULAR * max(variances.max(), _SINGULAR)
    weights = means @ (axes[:, real] / variances[real]) @ axes[:, real].T
    priors = np.log(counts / counts.sum(), out=np.full(len(counts), -np.inf), where=present)
    return Discriminant(weights, priors - (weights * means).sum(axis=1) / 2)
