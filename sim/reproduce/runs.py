"""One network on the paper's leaky split, on the sound one, and federated."""

from dataclasses import dataclass, replace

import numpy as np

from client.learning.calibration_split import confusions_of
from fedeeg.aliases import Json
from fedeeg.formatting import points, points_range
from fedeeg.pages.plots import BLUE, RED, SOFT
from sim.datasets.base import Dataset
from sim.datasets.registry import dataset_named
from sim.evaluation.scores import difference
from sim.reproduce.leaky import as_published
from sim.reproduce.request import Request, Trained, train
from study.schema import Arm
from study.target_data import target_data_sentence
from study.validation import Tables

LINES: dict[str, Json] = {
    "as-published": {"color": RED, "ls": "--"},
    "sound": {"color": SOFT, "ls": "-"},
    "federated": {"color": BLUE, "ls": "-", "marker": "o", "ms": 3},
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
    return counts_of(trained, [own.probabilities.argmax(axis=1) for own in trained.outcomes[arm]])


def gain(first: np.ndarray, second: np.ndarray) -> str:
    """Between two arms' confusion counts of the same subjects.

    Both are (n_subjects, n_classes, n_classes). The text is in percentage points.
    """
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


def used_of_tested(results: Json) -> str:
    """The report's sentence on the test subjects' data, without its heading."""
    return target_data_sentence(results["target_data"], results["split_by"]).split(": ", 1)[1]


def counts_of(trained: Trained, predicted: list[np.ndarray]) -> np.ndarray:
    """From each fold's class indices (n_test,) to counts (n_subjects, n_classes, n_classes)."""
    experiment, tested = trained.experiment, np.concatenate([fold.test for fold in trained.folds])
    return confusions_of(experiment.study, experiment.windows, tested, np.concatenate(predicted))
