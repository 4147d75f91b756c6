"""Statistics over people: rank correlations, and the accuracy of a discriminant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from study.query.lda import class_sums, fit_lda

MIN_PEOPLE = 5
_SHUFFLES = 9999


@dataclass(frozen=True, kw_only=True)
class Correlations:
    rho: np.ndarray
    interval: np.ndarray  # (n, 2), 95% for each alone
    p: np.ndarray  # two-sided, as if it were the only test
    corrected: np.ndarray  # for all the tests


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    """The ranks of (n, ...) along the first axis, centred and of unit norm, in the same shape."""
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-12)


def spearman(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of each of (people, n) with (people,). A constant gives zero."""
    return _standard_ranks(target) @ _standard_ranks(columns)


def correlate(columns: np.ndarray, target: np.ndarray, *, seed: int = 0) -> Correlations:
    """Spearman's correlation of each of `columns` (n_subjects, n_features) with `target`.

    `target` is (n_subjects,), and each array of the result has a row for each feature.

    The correction asks how often shuffled people give so strong a correlation in any column
    (Westfall and Young's max-T). Unlike Bonferroni's, it allows for how alike the columns are.
    """
    n, rho = len(target), spearman(columns, target)
    shuffled = np.random.default_rng(seed).permuted(
        np.tile(_standard_ranks(target), (_SHUFFLES, 1)), axis=1
    )
    strongest = abs(shuffled @ _standard_ranks(columns)).max(axis=1)
    corrected = (1 + (strongest[:, None] >= abs(rho) - 1e-12).sum(axis=0)) / (1 + _SHUFFLES)
    inside = rho.clip(-1 + 1e-12, 1 - 1e-12)
    p = 2 * stats.t.sf(abs(inside) * np.sqrt((n - 2) / (1 - inside**2)), n - 2)
    margin = 1.96 * np.sqrt((1 + rho**2 / 2) / (n - 3))  # Bonett and Wright's, on Fisher's z
    interval = np.tanh(np.arctanh(inside)[:, None] + margin[:, None] * [-1, 1])
    return Correlations(rho=rho, interval=interval, p=p, corrected=np.maximum(corrected, p))


def person_folds(subjects: np.ndarray, labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each row's fold. A person's rows share one, and each class is spread evenly.

    From subjects (n,) and class indices (n,) to fold indices (n,), which are below `count`.
    """
    names, first, whose = np.unique(subjects, return_index=True, return_inverse=True)
    deck = np.random.default_rng(seed).permutation(len(names))
    deck = deck[np.argsort(labels[first][deck], kind="stable")]
    return (np.argsort(deck) % count)[whose]


def held_out(folds: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`predict` is given a mask of the rows to learn from, and names the classes of the others.

    From fold indices (n,) to predicted class indices (n,).
    """
    predicted = np.empty(len(folds), dtype=int)
    for fold in np.unique(folds):
        predicted[folds == fold] = predict(folds != fold)
    return predicted


def lda_predictions(rows: np.ndarray, labels: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Class indices (n_test,) for the rows outside the mask `train` (n,), by an LDA of those in it.

    `rows` is (n, n_features), and `labels` holds class indices (n,).
    """
    sums = class_sums(rows[train], labels[train], labels.max() + 1)
    return fit_lda(*sums).predict(rows[~train])
