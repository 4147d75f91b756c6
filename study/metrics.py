"""Scores of predictions, and their uncertainty over subjects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from sklearn.metrics import roc_auc_score


@dataclass(frozen=True)
class Estimate:
    mean: float
    interval: tuple[float, float] | None  # 95%; one subject gives none


def confusions(
    labels: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, *, n_classes: int
) -> np.ndarray:
    """Counts of shape (subjects, true class, predicted class), with the subjects sorted."""
    names, index = np.unique(subjects, return_inverse=True)
    counts = np.zeros((len(names), n_classes, n_classes), dtype=np.int64)
    np.add.at(counts, (index, labels, predicted), 1)
    return counts


def subject_scores(counts: np.ndarray) -> np.ndarray:
    """One value per subject, whose mean is the balanced accuracy and whose spread is its error.

    When everyone has every class, these are the subjects' own balanced accuracies. When some
    lack a class, as patients and controls do, each class still counts equally: recall is averaged
    over the subjects who have the class, and a subject's value is their influence on the result.

    From confusion counts (n_subjects, n_classes, n_classes), with the true class before the
    predicted one, to (n_subjects,).
    """
    totals = counts.sum(axis=2)
    recalls = counts.diagonal(axis1=1, axis2=2) / np.where(totals > 0, totals, np.nan)
    recalls = recalls[:, totals.any(axis=0)]
    class_means = np.nanmean(recalls, axis=0)
    n, members = len(counts), np.isfinite(recalls).sum(axis=0)
    # Each class's mean takes a degree of freedom from its own members, not from everyone.
    weights = np.sqrt(n * (n - 1) / np.maximum(members * (members - 1), 1))
    return class_means.mean() + (np.nan_to_num(recalls - class_means) * weights).mean(axis=1)


def has_spread(counts: np.ndarray) -> bool:
    """An interval needs two subjects of each class that was tested.

    `counts` holds confusion counts (n_subjects, n_classes, n_classes).
    """
    return not (counts.any(axis=2).sum(axis=0) == 1).any()


def balanced_accuracy(counts: np.ndarray) -> float:
    """From confusion counts (n_subjects, n_classes, n_classes) to a score from 0 to 1."""
    return float(subject_scores(counts).mean())


def worst_tenth(scores: np.ndarray) -> float:
    """The mean of the lowest tenth of `scores` (n_subjects,), rounded up to whole subjects."""
    return float(np.sort(scores)[: math.ceil(len(scores) / 10)].mean())


def estimate(values: np.ndarray, *, bounds: tuple[float, float] = (0, 1)) -> Estimate:
    """The mean of `values` (n_subjects,), with Student's 95% t interval cut to `bounds`."""
    mean = float(values.mean())
    if len(values) < 2:
        return Estimate(mean, None)
    margin = float(stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5)
    return Estimate(mean, (max(mean - margin, bounds[0]), min(mean + margin, bounds[1])))


def paired_p_value(differences: np.ndarray) -> float | None:
    """Two-sided paired t-test. None where it is undefined: one subject, or one same gain in all.

    `differences` is (n_subjects,).
    """
    if len(differences) < 2:
        return None
    if differences.std() < 1e-12:
        return 1.0 if abs(differences.mean()) < 1e-12 else None
    return float(stats.ttest_1samp(differences, 0).pvalue)


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Holm's correction for making several tests."""
    ranked = sorted((p, index) for index, p in enumerate(p_values) if p is not None)
    corrected: list[float | None] = [None] * len(p_values)
    floor = 0.0
    for rank, (p, index) in enumerate(ranked):
        corrected[index] = floor = min(max(floor, p * (len(ranked) - rank)), 1.0)
    return corrected


def window_metrics(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, float | None]:
    """Over all windows together. Of two classes the second is the positive one; more are averaged.

    A class that the labels lack is left out. A class that is never predicted has precision 0.

    `labels` holds class indices (n,), and `probabilities` is (n, n_classes).
    """
    n_classes = probabilities.shape[1]
    predicted = probabilities.argmax(axis=1)
    rows = []
    for positive in [1] if n_classes == 2 else range(n_classes):
        actual, called = labels == positive, predicted == positive
        if actual.any() and not actual.all():
            hits = (actual & called).sum()
            rows.append([
                hits / max(called.sum(), 1),
                hits / actual.sum(),
                (~called[~actual]).mean(),
                2 * hits / (actual.sum() + called.sum()),
                roc_auc_score(actual, probabilities[:, positive]),
            ])  # fmt: skip
    names = ("precision", "recall", "specificity", "f1", "auc")
    means = np.mean(rows, axis=0).tolist() if rows else [None] * len(names)
    return {"accuracy": float((labels == predicted).mean()), **dict(zip(names, means, strict=True))}
