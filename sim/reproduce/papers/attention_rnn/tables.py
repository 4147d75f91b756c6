"""The paper's Tables 3 and 4, and its sweeps in figures."""

import numpy as np

from sim.reproduce.papers.attention_rnn.findings import (
    DECODER,
    FEDERATED,
    LEAKY,
    PER_SITE,
    PUBLISHED,
    SIZE,
    SOUND,
    SPLITS,
    Findings,
    Tested,
)
from sim.reproduce.papers.attention_rnn.methods import PROPOSED
from sim.reproduce.reproduction import COLUMNS, Cell, Score, Table
from study import metrics

# Table 3's means over the classes. It calls precision accuracy.
_METRICS = {
    "accuracy": ("Accuracy", PUBLISHED[PROPOSED]),
    "precision": ("Precision", 0.7987),
    "recall": ("Recall", 0.789),
    "f1": ("F1", 0.7883),
    "auc": ("AUC", 0.9474),
}


def comparison(found: Findings, n_classes: int, people: str, *, lone: bool) -> Table:
    def row(method: str) -> tuple[Cell, ...]:
        ours = (found.methods[split].get(method) for split in SPLITS)
        published = Score(PUBLISHED[method]) if method in PUBLISHED else None
        scores = (own.balanced(interval=not lone) if own else None for own in ours)
        return method, published, *scores

    order = dict.fromkeys([PROPOSED, PER_SITE, DECODER, *PUBLISHED])
    return Table(
        "The proposed method and its 13 comparisons",
        ("Method", *COLUMNS),
        [row(method) for method in order],
        f"Published is plain accuracy on 20 subjects. Ours is balanced accuracy on {people}, and "
        f"chance is {1 / n_classes:.0%}. "
        f"AB is attention, and {DECODER} is the proposed network with its own decoder. Federated, "
        "the encoder is averaged and the sites then add trees in turn.",
    )


def leak(found: Findings) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for method in dict.fromkeys([PROPOSED, *PUBLISHED]):
        leaky, sound = (found.methods[split][method].accuracy for split in (LEAKY, SOUND))
        points = f"{100 * (leaky - sound):+.1f}"
        rows.append((method, Score(PUBLISHED[method]), Score(leaky), Score(sound), points))
    return Table(
        "What shuffling time samples adds",
        ("Method", *COLUMNS[:3], "Difference, points"),
        rows,
        "Plain accuracy over all test samples, as the paper measures it. The sound split also "
        "trains on fewer samples.",
    )


def proposed(found: Findings, homes: dict[str, str]) -> Table:
    ours = [found.methods[split][PROPOSED] for split in SPLITS]
    scores = [metrics.window_metrics(own.labels, own.probabilities) for own in ours]
    rows: list[tuple[Cell, ...]] = [
        (name, Score(published), *(_score(own[key]) for own in scores))
        for key, (name, published) in _METRICS.items()
    ]
    rows.append(("Worst site, balanced", None, *(_worst_site(own, homes) for own in ours)))
    note = "Of two classes the second is the positive one. More are averaged."
    return Table("The proposed method in detail", ("Measure", *COLUMNS), rows, note)


def by_class(found: Findings, classes: list[str]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for label, name in enumerate(classes):
        for split in (LEAKY, SOUND, FEDERATED):
            own = found.methods[split][PROPOSED]
            if (actual := own.labels == label).any():
                called = own.probabilities.argmax(axis=1) == label
                hits, chances = int((actual & called).sum()), own.probabilities[:, label]
                auc = metrics.window_metrics(actual, np.c_[1 - chances, chances])["auc"]
                shares = hits / max(called.sum(), 1), hits / actual.sum()
                f1 = 2 * hits / (actual.sum() + called.sum())
                rows.append((f"{name}, {split}", *map(_score, (*shares, f1, auc))))
    return Table(
        "The proposed method by class",
        ("Class and split", "Precision", "Recall", "F1", "AUC"),
        rows,
        "The paper's classes are numbered, and cannot be matched with these.",
    )


def sweep(found: Findings, varied: str) -> Table:
    points = found.sweeps[varied]
    rows: list[tuple[Cell, ...]] = [
        (
            str(value) if varied == SIZE else f"{value:.0%}",
            Score(1 - point.tested.accuracy),
            Score(1 - points[SOUND][value].tested.accuracy),
            round(float(point.fit.seconds[0]), 1),
        )
        for value, point in points[LEAKY].items()
    ]
    note = (
        "The paper's error falls until 121 units, and then stays near 21%. Sound is the first fold."
        if varied == SIZE
        else "The paper's error falls with the share, to 20.6%. Sound is the first fold, trained "
        "on that share of its training samples, the earliest of each subject and class."
    )
    columns = (varied, "Error, as-published", "Error, sound", "CPU seconds, as-published")
    return Table(
        f"Test error by {varied.lower()}", columns, rows, f"{note} Nothing is chosen by it."
    )


def _score(share: float | None) -> Score | None:
    return None if share is None else Score(float(share))


def _worst_site(tested: Tested, homes: dict[str, str]) -> Score:
    counts, sites = tested.counts, np.array([homes[name] for name in np.unique(tested.subjects)])
    return Score(min(metrics.balanced_accuracy(counts[sites == site]) for site in set(sites)))
