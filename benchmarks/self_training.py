"""Whether self-training finds a person's classes or their files, and of whom it is unsure."""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from client.eeg.windows import Windows, by_subject
from client.learning.adaptation import self_train
from client.learning.calibration import align
from client.learning.device import reproducible
from client.learning.training import predict
from models.file import load_model
from sim.datasets.registry import dataset_named
from sim.run import run_study
from sim.studies import load_study
from study import metrics

_FOLDS = 5
_METHODS = {"shared model": None, "self-training": False, "cautious self-training": True}


def _explained(values: np.ndarray, groups: np.ndarray) -> float:
    """The share of the variance of `values` (n,) that lies between the `groups` (n,)."""
    within = sum(values[groups == g].var() * (groups == g).mean() for g in np.unique(groups))
    return float(1 - within / values.var())


def _figures(person: Windows, probabilities: np.ndarray, unsure: bool) -> list[float]:
    logits = np.log(probabilities[:, 1] / probabilities[:, 0])
    by_class, by_file = (_explained(logits, g) for g in (person.labels, person.recordings))
    counts = metrics.confusions(person.labels, 1 * (logits > 0), person.subjects, n_classes=2)
    return [metrics.balanced_accuracy(counts), by_class, by_file - by_class, unsure]


def measure(dataset: str, data: str, seed: int) -> dict[str, list[list[float]]]:
    """For each method, the `_figures` of every person, by a federation that left them out."""
    simulation = {"dataset": dataset, "data": data, "arms": ["federated"]}
    study = load_study(None, {"seed": seed, "simulation": simulation})
    assert study.simulation
    windows = dataset_named(dataset).load(study, study.simulation).windows
    rows, found = by_subject(windows.subjects), defaultdict(list)
    for tested in np.array_split(np.random.default_rng(seed).permutation(list(rows)), _FOLDS):
        held_out = simulation | {"protocol": "holdout", "test_subjects": tested.tolist()}
        with tempfile.TemporaryDirectory() as out:
            run_study(load_study(None, {"seed": seed, "simulation": held_out}), Path(out), jobs=1)
            saved = load_model(Path(out, "model.safetensors"))
        for person in (windows.take(rows[subject]) for subject in tested):
            inputs = align(saved.build(), person.signals[:]).inputs(person.signals[:])
            for method, cautious in _METHODS.items():
                model = saved.build()
                unsure = cautious is not None and self_train(model, inputs, cautious=cautious)
                found[method].append(_figures(person, predict(model, inputs), unsure))
    return found


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.self_training", description=__doc__)
    parser.add_argument("--dataset", default="sam40", choices=("sam40", "eegmat"))
    parser.add_argument("--data", required=True, help="the data set's folder")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with reproducible():
        found = measure(options.dataset, options.data, options.seed)
    for method, people in found.items():
        accuracy, by_class, by_file, unsure = np.array(people).T
        worst = min(accuracy[unsure == 0], default=np.nan)
        print(
            f"{method}: balanced accuracy {accuracy.mean():.1%}, worst tenth "
            f"{metrics.worst_tenth(accuracy):.1%}; variance of the logits between classes "
            f"{by_class.mean():.0%}, between files of one class {by_file.mean():.0%}; unsure of "
            f"{unsure.sum():.0f} of {len(people)}, worst unmarked {worst:.1%}"
        )


if __name__ == "__main__":
    main()
