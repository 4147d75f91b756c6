"""Scores over people, each of whom counts once, and what their sites alone would score.

Of two classes the second is the positive one. More are each scored against the rest, and averaged.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats
from sklearn.metrics import roc_curve

from fedeeg.aliases import Json
from models.weights import Weights, under
from study.diagnosis.layout import BINS, LOGIT_RANGE

Contrast = tuple[np.ndarray, np.ndarray]  # who has a class (n,), and its probabilities (n,)
_Z = float(stats.norm.ppf(0.975))
_CALIBRATION_BINS = 5
_MOST_PEOPLE = 10**5  # that a tally may claim


def positives(n_classes: int) -> Sequence[int]:
    return [1] if n_classes == 2 else range(n_classes)


def ranked_pairs(contrasts: Sequence[Contrast]) -> np.ndarray:
    """Pairs of a person with and one without a class: (2,), those ranked rightly and all."""
    pairs = np.zeros(2)
    for actual, p in contrasts:
        count = actual.sum()
        pairs += stats.rankdata(p)[actual].sum() - count * (count + 1) / 2, count * (~actual).sum()
    return pairs


def contrasts_of(labels: np.ndarray, probabilities: np.ndarray) -> list[Contrast]:
    """From people's class indices (n,) and probabilities (n, n_classes)."""
    return [(labels == c, probabilities[:, c]) for c in positives(probabilities.shape[1])]


def site_guess(own: np.ndarray, everyone: np.ndarray) -> np.ndarray:
    """If all of a site's people are given the class that is most over-represented there.

    From people by class (n_classes,) to (n_classes, 2): those guessed rightly, and all.
    """
    guess = np.argmax(own / np.maximum(everyone, 1))
    return np.column_stack([own * (np.arange(len(own)) == guess), own])


def site_alone(guesses: np.ndarray) -> Json:
    """From the total (n_classes, 2) of `site_guess` over the sites."""
    right, people = guesses[guesses[:, 1] > 0].T
    return {"balanced_accuracy": float(np.mean(right / people))}


def person_scores(confusion: np.ndarray, contrasts: Sequence[Contrast], pairs: np.ndarray) -> Json:
    """`confusion` (n_classes, n_classes) counts people. `pairs` sums `within_site_pairs`."""
    n_classes, people = len(confusion), int(confusion.sum())
    scores: Json = {
        **_balanced_accuracy(confusion),
        "people": people,
        "confusion": confusion.tolist(),
    }
    chosen = list(positives(n_classes))
    having, hits = confusion.sum(axis=1)[chosen], confusion.diagonal()[chosen]
    cleared = people - having - (confusion.sum(axis=0)[chosen] - hits)
    scores |= _share("sensitivity", hits, having) | _share("specificity", cleared, people - having)
    contrasts = [(actual, p) for actual, p in contrasts if 0 < actual.sum() < len(actual)]
    every = [ranked_pairs([contrast]) for contrast in contrasts]
    sizes = np.mean(
        [[actual.sum(), (~actual).sum()] for actual, _ in contrasts] or [[0, 0]], axis=0
    )
    scores |= _auc("auc", float(np.mean([a / b for a, b in every])) if every else None, sizes)
    # Sites with one class have no pair, so they narrow no interval.
    paired = sizes * min(pairs[2] / people, 1)
    scores |= _auc("within_site_auc", float(pairs[0] / pairs[1]) if pairs[1] else None, paired)
    return scores | (_curves(contrasts) if contrasts else {"roc": None, "calibration": None})


def _balanced_accuracy(confusion: np.ndarray) -> Json:
    """The classes' Wilson intervals are joined (Newcombe, 1998), so a perfect score has one too."""
    people = confusion.sum(axis=1)
    recalls = confusion.diagonal()[people > 0] / people[people > 0]
    limits = np.array([wilson(*pair) for pair in zip(recalls, people[people > 0], strict=True)])
    below, above = np.linalg.norm(limits - recalls[:, None], axis=0) / len(recalls)
    mean = float(recalls.mean())
    return {"balanced_accuracy": mean, "interval": [max(mean - below, 0), min(mean + above, 1)]}


def _share(name: str, hits: np.ndarray, totals: np.ndarray) -> Json:
    """The mean of shares, both (n,), with Wilson's interval."""
    if not (known := totals > 0).any():
        return {name: None, f"{name}_interval": None}
    share, n = float(np.mean(hits[known] / totals[known])), float(totals[known].mean())
    n *= known.sum() if name == "sensitivity" else 1  # whose classes share no person
    return {name: share, f"{name}_interval": wilson(share, n)}


def wilson(share: float, n: float) -> list[float]:
    """The 95% interval of a share of `n` people."""
    margin = _Z * (n * share * (1 - share) + _Z**2 / 4) ** 0.5
    low, high = ((n * share + _Z**2 / 2 + side * margin) / (n + _Z**2) for side in (-1, 1))
    return [max(float(low), 0.0), min(float(high), 1.0)]


def _auc(name: str, value: float | None, sizes: np.ndarray) -> Json:
    """With Newcombe's score interval (2006), which holds near 1. `sizes` (2,) are the classes'."""
    if value is None or sizes.min() < 1:
        return {name: value, f"{name}_interval": None}
    auc = np.linspace(0, 1, 1001)
    others = (sizes.mean() - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    variance = auc * (1 - auc) * (1 + others) / sizes.prod()
    plausible = [value, *auc[(auc - value) ** 2 <= _Z**2 * variance].round(3).tolist()]
    return {name: value, f"{name}_interval": [min(plausible), max(plausible)]}


def _curves(contrasts: Sequence[Contrast]) -> Json:
    """The probabilities take the classes as equally likely, so people are weighted to be so."""
    actual, p = map(np.concatenate, zip(*contrasts, strict=True))
    prior = 1 / max(len(contrasts), 2)
    weights = np.concatenate(
        [np.where(own, prior / own.sum(), (1 - prior) / (~own).sum()) for own, _ in contrasts]
    )
    false_rates, true_rates, _ = roc_curve(actual, p, sample_weight=weights)
    bins = np.minimum((p * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    return {
        "roc": np.column_stack([false_rates, true_rates]).round(4).tolist(),
        "brier": float(np.average((p - actual) ** 2, weights=weights)),
        "calibration": [
            {
                "probability": float(np.average(p[own], weights=weights[own])),
                "observed": float(np.average(actual[own], weights=weights[own])),
                "people": int(own.sum()),
            }
            for own in (bins == number for number in np.unique(bins))
        ],
    }


def within_site_pairs(labels: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Of one site's class indices (n,) and probabilities (n, n_classes).

    Returns (3,): the pairs that are ranked rightly, all pairs, and the people who are in any.
    """
    pairs = ranked_pairs(contrasts_of(labels, probabilities))
    return np.append(pairs, len(labels) * bool(pairs[1]))


def histogram_bins(probabilities: np.ndarray) -> np.ndarray:
    """From probabilities of any shape to their bins."""
    logits = special.logit(probabilities).clip(-LOGIT_RANGE, LOGIT_RANGE)
    return np.minimum(((logits / LOGIT_RANGE + 1) / 2 * BINS).astype(int), BINS - 1)


def cross_validated(state: Weights) -> Json | None:
    """From the tally of a federation's last round. None unless two classes were scored."""
    tally = {key: value.numpy() for key, value in under("tally", state).items()}
    if not tally or min(value.min() for value in tally.values()) < -0.5:
        return None
    confusion, histogram = (np.rint(tally[key]).astype(int) for key in ("confusion", "histogram"))
    people = confusion.sum(axis=1)
    adds_up = (histogram.sum(axis=2) == people[:, None]).all() and people.sum() <= _MOST_PEOPLE
    if not adds_up or np.count_nonzero(people) < 2 or not tally["site_guess"][:, 1].any():
        return None
    middles = special.expit(((np.arange(BINS) + 0.5) / BINS * 2 - 1) * LOGIT_RANGE)
    labels = np.arange(len(people)).repeat(people)
    contrasts = [
        (labels == c, np.tile(middles, len(people)).repeat(histogram[:, c].ravel()))
        for c in positives(len(people))
    ]
    return person_scores(confusion, contrasts, tally["pairs"]) | {
        "site_alone": site_alone(tally["site_guess"]),
        "harmonised": bool(state["harmonised"]),
        "calibrated": bool(state["matrix"].any()),
    }
