"""The paper's LDA of average against high attention, in ten folds of people."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from client.analysis.people import Person
from client.analysis.statistics import held_out, lda_predictions, person_folds, spearman
from sim.reproduce.papers.spectral.cohort import Participants
from sim.reproduce.papers.spectral.correlation import span
from sim.reproduce.papers.spectral.federation import by_site, federated, homes_of
from sim.reproduce.reproduction import Cell, Score, Table
from study.metrics import estimate, subject_scores
from study.query_schema import RBANS, Query
from study.seeds import derive_seed
from study.spectrum import FEATURES, RT

FOLDS, FEWEST = 10, 3  # people in a class
_NAMES = list(FEATURES)


@dataclass(frozen=True, kw_only=True)
class Compared:
    """Each array is the share of repeats in which a person was classed rightly."""

    title: str
    published: float | None
    as_published: np.ndarray
    sound: np.ndarray
    federated: np.ndarray | None


def rbans_index(cohort: Participants) -> np.ndarray:
    """A stand-in score is put on the index's scale, with a mean of 100 and an SD of 15."""
    scores = np.array([member.score for member in cohort.members], dtype=float)
    known = scores[np.isfinite(scores)]
    if cohort.is_rbans:
        return scores
    if len(set(known)) < 2:
        return np.full(len(scores), np.nan)
    return 100 + 15 * (scores - known.mean()) / known.std(ddof=1)


def labels_of(cohort: Participants) -> np.ndarray:
    """0 is average and 1 high. -1 is poor, and -2 has no score."""
    index = rbans_index(cohort)
    return np.where(np.isnan(index), -2, np.digitize(index, [b[0] for b in RBANS.values()]) - 1)


def chosen(values: np.ndarray, behaviour: np.ndarray) -> tuple[int, list[int]]:
    """As the paper chose: the window and the two features that go most with behaviour.

    From `values` (n_subjects, n_windows, n_features) and `behaviour` (n_subjects,) to indices.
    """
    strength = abs(spearman(values.reshape(len(values), -1), behaviour)).reshape(values.shape[1:])
    window = int(np.sort(strength, axis=1)[:, -2:].sum(axis=1).argmax())
    return window, np.argsort(-strength[window], kind="stable")[:2].tolist()


def compare(cohort: Participants, *, repeats: int, sites: int, seed: int) -> list[Compared]:
    """Empty if a class has too few people."""
    everyone = labels_of(cohort)
    used, timed = np.flatnonzero(everyone >= 0), [RT] * cohort.timed
    if np.bincount(labels := everyone[used], minlength=2).min() < FEWEST:
        return []
    logs, homes = np.log10(cohort.values([*_NAMES, *timed])), homes_of(cohort, sites, seed)
    behaviour = logs[:, 0, -1] if timed else rbans_index(cohort)
    groups = list(RBANS)

    def validated(predict: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        seeds = (derive_seed(seed, "folds", n) for n in range(repeats))
        folds = (person_folds(used, labels, FOLDS, own) for own in seeds)
        return np.mean([held_out(own, predict) == labels for own in folds], axis=0)

    def rows(window: int, columns: Sequence[int]) -> np.ndarray:
        return logs[used, window][:, [*columns, *[-1] * cohort.timed]]

    def choice(unseen: np.ndarray) -> tuple[int, list[int]]:
        seen = np.setdiff1d(np.flatnonzero(np.isfinite(behaviour)), unseen)
        return chosen(logs[seen][..., : len(_NAMES)], behaviour[seen])

    def fixed(title: str, names: list[str], published: float) -> Compared:
        own = rows(0, [_NAMES.index(name) for name in names])
        keys = {"score": "score", "erp": False, "measures": [], "lda": [*names, *timed]}
        query = Query(analysis=cohort.analysis.model_copy(update=keys))

        def asked(train: np.ndarray) -> np.ndarray:
            people = ((homes[n], _person(cohort, n, groups[everyone[n]])) for n in used[train])
            lda = federated(query, by_site(people))["lda"]
            return (own[~train] @ np.transpose(lda["weights"]) + lda["intercepts"]).argmax(axis=1)

        pooled = validated(lambda train: lda_predictions(own, labels, train))
        return Compared(
            title=title + " and RT" * cohort.timed,
            published=published,
            as_published=pooled,
            sound=pooled,
            federated=validated(asked),
        )

    window, columns = once = choice(used[:0])
    picked = (
        " and ".join(_NAMES[n] for n in columns)
        + f", {span(cohort.windows[window])}" * cohort.timed
    )
    selected = Compared(
        title=f"the best two here ({picked})" + " and RT" * cohort.timed,
        published=None,
        as_published=validated(lambda train: lda_predictions(rows(*once), labels, train)),
        sound=validated(lambda train: lda_predictions(rows(*choice(used[~train])), labels, train)),
        federated=None,
    )
    return [
        fixed("all features", _NAMES, 0.6667),
        fixed("TBR, AGR" if timed else "TBR and AGR", ["TBR", "AGR"], 0.7111),
        selected,
    ]


def _person(cohort: Participants, n: int, group: str) -> Person:
    member = cohort.members[n]
    return Person(
        subject=member.subject,
        group=group,
        trials=member.trials,
        measures=member.measures[0],
        erp=np.empty(0),
    )


def _score(values: np.ndarray) -> Score:
    """The mean of `values` (n_subjects,), with its 95% interval."""
    found = estimate(values)
    return Score(found.mean, found.interval)


def headline_rows(cohort: Participants, found: Sequence[Compared]) -> list[tuple[Cell, ...]]:
    return [
        (
            f"{cohort.name}: LDA on {one.title}",
            one.published and Score(one.published),
            *(
                None if x is None else _score(x)
                for x in (one.as_published, one.sound, one.federated)
            ),
        )
        for one in found
    ]


def balanced_table(results: Sequence[tuple[Participants, Sequence[Compared]]]) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for cohort, found in results:
        member = np.eye(2)[(labels := labels_of(cohort))[labels >= 0]]
        for one in found:
            right = one.sound[:, None, None]
            counts = member[:, :, None] * np.where(np.eye(2), right, 1 - right)
            scores = (
                _score(one.sound),
                Score(member.mean(axis=0).max()),
                _score(subject_scores(counts)),
            )
            rows.append((f"{cohort.name}: {one.title}", *scores))
    return Table(
        "The sound LDA against guessing",
        ("Features", "Accuracy", "Always the larger class", "Balanced accuracy"),
        rows,
        "Guessing has a balanced accuracy of 50%. With few people and no effect, cross-validation "
        "often falls below that: taking a person out moves their class's mean away from them. The "
        "intervals treat people as independent, which folds are not, and so are too narrow.",
    )


def bands_table(cohorts: Sequence[Participants]) -> Table:
    rows: list[tuple[Cell, ...]] = [("Published: RBANS attention index", 14, 54, 37)]
    for cohort in cohorts:
        name = f"{cohort.name}: {cohort.score}" + ", a stand-in" * (not cohort.is_rbans)
        rows.append((name, *np.bincount(labels_of(cohort) + 2, minlength=4)[1:].tolist()))
    return Table(
        "People in each RBANS band",
        ("Score", "Poor, under 90", "Average, 90 to 109", "High, from 110"),
        rows,
        "A stand-in score is scaled to the index's mean of 100 and SD of 15. As in the paper, the "
        "poor band is not classified.",
    )
