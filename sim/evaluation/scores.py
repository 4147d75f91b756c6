"""From the folds' predictions to the `arms` and `comparisons` of results.json."""

import itertools
from collections.abc import Sequence

import numpy as np

from client.learning.calibration import suited
from fedeeg.aliases import Json
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study import metrics
from study.diagnosis.scores import contrasts_of, person_scores, within_site_pairs
from study.schema import Arm


class Scorer:
    """Scores predictions that are given for all folds' test windows, one fold after another."""

    def __init__(self, experiment: Experiment, folds: Sequence[Fold]) -> None:
        tested = np.concatenate([fold.test for fold in folds])
        self.labels = experiment.windows.labels[tested]
        self.window_subjects = experiment.windows.subjects[tested]
        self.n_classes = len(experiment.study.classes)
        self.subjects: list[str] = np.unique(self.window_subjects).tolist()
        self.homes = np.array([experiment.homes[subject] for subject in self.subjects])
        self.adaptive = any(fold.adaptations for fold in folds)
        self.classes, self.level = experiment.study.classes, experiment.study.level
        self.validated = bool(experiment.study.federation.validation)
        trained = (np.concatenate(list(fold.train.values())) for fold in folds)
        self.self_trains = experiment.simulation.protocol not in ("adaptive", "intra") and any(
            suited(experiment.study, experiment.windows, rows).adaptation.self_training
            for rows in trained
        )

    def _counts(self, predicted: np.ndarray) -> np.ndarray:
        """From class indices (n,) to confusion counts (n_subjects, n_classes, n_classes)."""
        return metrics.confusions(
            self.labels, predicted, self.window_subjects, n_classes=self.n_classes
        )

    def _final_counts(self, outcomes: Sequence[Outcome], *, unadapted: bool = False) -> np.ndarray:
        parts = [outcome.unadapted if unadapted else outcome.probabilities for outcome in outcomes]
        return self._counts(np.concatenate(parts).argmax(axis=1))

    def _sites(self) -> dict[str, np.ndarray]:
        return {site: self.homes == site for site in np.unique(self.homes).tolist()}

    def arm(self, outcomes: Sequence[Outcome]) -> Json:
        counts = self._final_counts(outcomes)
        sites = {site: _headline(counts[own]) for site, own in self._sites().items()}
        by_round = np.concatenate([outcome.predictions for outcome in outcomes], axis=1)
        probabilities = np.concatenate([outcome.probabilities for outcome in outcomes])
        losses = np.mean([outcome.losses for outcome in outcomes], axis=0)  # NaN where withheld
        test_losses = np.sum([outcome.test_losses for outcome in outcomes], axis=0)
        scores = {
            **_headline(counts),
            **metrics.window_metrics(self.labels, probabilities),
            "confusion": counts.sum(axis=0).tolist(),
            "worst_site": min(sites, key=lambda site: sites[site]["balanced_accuracy"]),
            "sites": sites,
            "subjects": {
                subject: {
                    "balanced_accuracy": metrics.balanced_accuracy(own[None]),
                    "accuracy": float(own.trace() / own.sum()),
                    "windows": int(own.sum()),
                    "site": str(home),
                }
                for subject, home, own in zip(self.subjects, self.homes, counts, strict=True)
            },
            "curves": {
                "training_loss": [None if np.isnan(loss) else loss for loss in losses.tolist()],
                "test_loss": (test_losses / len(self.labels)).tolist(),
                "balanced_accuracy": [metrics.balanced_accuracy(self._counts(p)) for p in by_round],
            },
        }
        if self.level == "subject":
            self._add_people(scores, probabilities, outcomes)
        else:
            scores["worst_tenth"] = metrics.worst_tenth(_own_scores(counts))
        if self.level == "subject" or self.self_trains:
            unsure = self.window_subjects[np.concatenate([o.unsure for o in outcomes])]
            for subject, own in scores["subjects"].items():
                own["unsure"] = subject in unsure
        if self.validated:
            scores["chosen_rounds"] = [outcome.chosen.tolist() for outcome in outcomes]
        if self.adaptive:
            scores["before_adaptation"] = _headline(self._final_counts(outcomes, unadapted=True))
        return scores

    def _add_people(self, scores: Json, each: np.ndarray, outcomes: Sequence[Outcome]) -> None:
        """Every figure then counts people. `each` (n, n_classes) gives a window its person's."""
        first = np.unique(self.window_subjects, return_index=True)[1]
        labels, probabilities = self.labels[first], each[first]
        predicted = probabilities.argmax(axis=1)
        confusion = self._counts(each.argmax(axis=1)).astype(bool).sum(axis=0)
        pairs = sum(
            within_site_pairs(labels[at], probabilities[at]) for at in self._sites().values()
        )
        scores |= metrics.window_metrics(labels, probabilities)
        scores |= person_scores(confusion, contrasts_of(labels, probabilities), np.array(pairs))
        scores["harmonised"] = float(np.mean(np.concatenate([o.harmonised for o in outcomes])))
        scores["calibrated"] = all(outcome.calibrated.all() for outcome in outcomes)
        for n, own in enumerate(scores["subjects"].values()):
            own["class"], own["predicted"] = self.classes[labels[n]], self.classes[predicted[n]]
            own["probabilities"] = probabilities[n].tolist()

    def comparisons(self, outcomes: dict[Arm, list[Outcome]]) -> list[Json]:
        counts: dict[str, np.ndarray] = {arm: self._final_counts(o) for arm, o in outcomes.items()}
        pairs = list(itertools.combinations(counts, 2))
        for arm in outcomes if self.adaptive else ():
            counts[f"{arm} before adaptation"] = self._final_counts(outcomes[arm], unadapted=True)
            pairs.append((arm, f"{arm} before adaptation"))
        found = [{"arm": a, "against": b, **self._compare(counts[a], counts[b])} for a, b in pairs]
        corrected = metrics.holm([comparison["p_value"] for comparison in found])
        return [one | {"p_value_holm": p} for one, p in zip(found, corrected, strict=True)]

    def _compare(self, first: np.ndarray, second: np.ndarray) -> Json:
        """One arm against another, from confusion counts (n_subjects, n_classes, n_classes)."""
        own = np.round(_own_scores(first) - _own_scores(second), 12)
        return {
            **difference(first, second),
            "p_value": metrics.paired_p_value(_gains(first, second))
            if metrics.has_spread(first)
            else None,
            "better": int((own > 0).sum()),
            "same": int((own == 0).sum()),
            "worse": int((own < 0).sum()),
            "sites": {
                site: difference(first[at], second[at]) for site, at in self._sites().items()
            },
        }


def _own_scores(counts: np.ndarray) -> np.ndarray:
    """From counts (n_subjects, n_classes, n_classes) to balanced accuracies (n_subjects,)."""
    return np.array([metrics.balanced_accuracy(own[None]) for own in counts])


def _headline(counts: np.ndarray) -> Json:
    """The balanced accuracy and its interval, from counts (n_subjects, n_classes, n_classes)."""
    found = metrics.estimate(metrics.subject_scores(counts))
    return {"balanced_accuracy": found.mean, "interval": _interval(found, counts)}


def _interval(found: metrics.Estimate, counts: np.ndarray) -> list[float] | None:
    """The estimate's interval, if the counts (n_subjects, n_classes, n_classes) allow one."""
    return list(found.interval) if found.interval and metrics.has_spread(counts) else None


def _gains(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From two arms' counts (n_subjects, n_classes, n_classes) to differences (n_subjects,)."""
    return metrics.subject_scores(first) - metrics.subject_scores(second)


def difference(first: np.ndarray, second: np.ndarray) -> Json:
    """The balanced accuracy of `first` less that of `second`, with its paired 95% interval.

    Both are confusion counts (n_subjects, n_classes, n_classes) of the same subjects.
    """
    found = metrics.estimate(_gains(first, second), bounds=(-1, 1))
    return {"difference": found.mean, "interval": _interval(found, first)}
