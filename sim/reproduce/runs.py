"""One network on the paper's leaky split, on the sound one, and federated."""

from dataclasses import dataclass, replace

import numpy as np

from server.report.wording import points, points_range
from sim.datasets.base import Dataset
from sim.datasets.registry import dataset_named
from sim.evaluation.scores import Json, difference
from sim.reproduce.leaky import as_published
from sim.reproduce.request import Request, Trained, train
from study import metrics
from study.file import Tables
from study.schema import Arm

LINES: dict[str, Json] = {
    "as-published": {"color": "#b42318", "ls": "--"},
    "sound": {"color": "#56606c", "ls": "-"},
    "federated": {"color": "#0b62a4", "ls": "-", "marker": "o", "ms": 3},
}


@dataclass(frozen=True, kw_only=True)
class Runs:
    leaky: Trained
    sound: Trained

    @property
    def arms(self) -> dict[str, Json]:
        return {
            "as-published": self.leaky.results["arms"]["pooled"],
            "sound": self.sound.results["arms"]["pooled"],
            "federated": self.sound.results["arms"]["federated"],
        }


def read_once(request: Request, shared: Tables) -> tuple[Dataset, int]:
    """For studies that take the same windows. Also returns the number of subjects."""
    dataset, study = dataset_named(request.dataset), request.study(shared)
    assert study.simulation
    cohort = dataset.load(study, study.simulation)
    for warning in cohort.warnings:
        request.console.print(warning)
    return replace(dataset, load=lambda *_: cohort), len(np.unique(cohort.windows.subjects))


def three_ways(request: Request, dataset: Dataset, tables: Tables, *, once: bool = False) -> Runs:
    """With `once`, the leaky split tests one fold alone."""
    both = request.study(tables, {"simulation": {"arms": ["federated", "pooled"]}})
    sound = train(request, both, dataset=dataset, keep_weights=True)
    return Runs(sound=sound, leaky=shuffled(request, dataset, tables, once=once))


def shuffled(request: Request, dataset: Dataset, tables: Tables, *, once: bool) -> Trained:
    simulation = {"arms": ["pooled"], "protocol": "holdout" if once else "kfold"}
    study = request.study(tables, {"simulation": simulation})
    return train(request, study, dataset=dataset, split=as_published)


def counts(trained: Trained, arm: Arm) -> np.ndarray:
    windows = trained.experiment.windows
    tested = np.concatenate([fold.test for fold in trained.folds])
    predicted = np.concatenate([own.probabilities for own in trained.outcomes[arm]]).argmax(axis=1)
    n_classes = len(trained.experiment.study.classes)
    return metrics.confusions(
        windows.labels[tested], predicted, windows.subjects[tested], n_classes=n_classes
    )


def gain(first: np.ndarray, second: np.ndarray) -> str:
    """Between two arms' confusion counts of the same subjects."""
    found = difference(first, second)
    interval = f" ({points_range(found['interval'])})" if found["interval"] else ""
    return points(found["difference"]) + interval


def leak_and_federation(runs: Runs) -> tuple[str, str]:
    """What each adds to the sound, pooled result."""
    sound = counts(runs.sound, "pooled")
    arms = runs.arms  # one shuffled fold can miss a subject
    both = np.isin(list(arms["sound"]["subjects"]), list(arms["as-published"]["subjects"]))
    leak = gain(counts(runs.leaky, "pooled"), sound[both])
    return leak, gain(counts(runs.sound, "federated"), sound)
