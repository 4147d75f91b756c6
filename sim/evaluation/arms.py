"""Training and testing one arm on one fold.

All arms start from the same weights, follow the same schedule and pass over each training window
equally often. Test windows are scored after every round for the curves, and choose nothing: the
result is always the last round's.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from client.alignment import model_inputs
from client.examples import Examples
from client.machine import on_device
from client.training import fine_tune, model_with, predict
from models.registry import build_model
from models.weights import Weights
from server.rounds import Round
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold, Split
from sim.evaluation.trainers import federate, pool, train_together
from study.schema import Arm
from study.seeds import derive_seed

Report = Callable[[float, str], None]  # the share that is done, and what is happening


def _local_site(fold: Fold, home: str) -> str:
    """The site whose own model scores a subject: theirs or, if nobody is left there, the next."""
    if home in fold.train:
        return home
    return min((site for site in fold.train if site >= home), default=min(fold.train))


def _learners(experiment: Experiment, fold: Fold, arm: Arm) -> list[tuple[list[str], np.ndarray]]:
    """For each model to train: whose data it sees, and which of the test windows it scores."""
    if arm != "local":
        return [(list(fold.train), np.ones(len(fold.test), dtype=bool))]
    subjects = experiment.windows.subjects[fold.test]
    names, whose = np.unique(subjects, return_inverse=True)
    scorers = np.array([_local_site(fold, experiment.homes[name]) for name in names])[whose]
    return [([site], scorers == site) for site in fold.train if site in scorers]


def workload(experiment: Experiment, fold: Fold, arm: Arm) -> int:
    """How many windows pass through training and adaptation."""
    study = experiment.study
    size = sum(len(fold.train[s]) for sites, _ in _learners(experiment, fold, arm) for s in sites)
    adapted = sum(len(split.train) for split in fold.adaptations)
    epochs = study.federation.rounds * study.training.local_epochs
    return size * epochs + adapted * study.adaptation.epochs


def run_arm(experiment: Experiment, fold: Fold, arm: Arm, report: Report) -> Outcome:
    study, device, n_rounds = (
        experiment.study,
        experiment.device,
        experiment.study.federation.rounds,
    )
    training, test_inputs = _fold_data(experiment, fold, arm)
    learners = _learners(experiment, fold, arm)
    probabilities = np.empty((len(fold.test), len(study.classes)), dtype=np.float32)
    unadapted = probabilities.copy() if fold.adaptations else probabilities
    predictions = np.empty((n_rounds, len(fold.test)), dtype=np.uint8)
    losses = np.zeros(n_rounds)
    weights: Weights = {}
    total, done = workload(experiment, fold, arm), 0

    def on_round(finished: Round) -> None:
        nonlocal weights, done
        weights = finished.weights
        probabilities[scored] = predict(model_with(study, weights, device), test_inputs[scored])
        predictions[finished.number - 1, scored] = probabilities[scored].argmax(axis=1)
        loss = np.nan if finished.loss is None else finished.loss
        losses[finished.number - 1] += loss / len(learners)
        done += study.training.local_epochs * sum(len(fold.train[site]) for site in sites)
        report(done / total, _describe(finished, n_rounds, sites if arm == "local" else []))

    for sites, scored in learners:
        if arm == "federated" and experiment.runtime == "deployed":
            from sim.rehearsal import rehearse  # slow to import

            windows = {site: experiment.windows.take(fold.train[site]) for site in sites}
            rehearse(study, windows, fold.name, device, on_round)
        else:
            spread = partial(federate, site_pool=experiment.site_pool)
            trainers: dict[Arm, Callable] = {
                "federated": spread,
                "pooled": pool,
                "local": train_together,
            }
            trainers[arm](
                study, {site: training[site] for site in sites}, fold.name, device, on_round
            )
        for split in fold.adaptations:
            rows = np.searchsorted(fold.test, split.test)
            if scored[rows[0]]:
                report(done / total, f"adapting to {experiment.windows.subjects[split.test[0]]}")
                unadapted[rows], probabilities[rows] = _adapt(experiment, split, weights)
                done += len(split.train) * study.adaptation.epochs
    keep = arm == "federated" and experiment.simulation.protocol == "holdout"
    return Outcome(
        probabilities=probabilities,
        unadapted=unadapted,
        predictions=predictions,
        losses=losses,
        weights=weights if keep else {},
    )


def _describe(finished: Round, n_rounds: int, alone: list[str]) -> str:
    where = f"{alone[0]}, " if alone else ""
    text = f"{where}round {finished.number}/{n_rounds}"
    text += "" if finished.loss is None else f", loss {finished.loss:.3f}"
    losses = [f"{loss:.2f}" for loss in finished.site_losses.values() if loss is not None]
    if 1 < len(losses) <= 6:
        text += f" (sites: {' '.join(losses)})"
    return text


def _fold_data(
    experiment: Experiment, fold: Fold, arm: Arm
) -> tuple[dict[str, Examples], np.ndarray]:
    """Each site's training windows, and the test inputs."""
    if experiment.simulation.protocol == "intra":
        [(site, train)] = fold.train.items()
        examples, test_inputs = _calibrated(experiment, Split(train, fold.test))
        return {site: examples}, test_inputs
    windows = experiment.windows
    rows, examples = (
        np.arange(len(windows)),
        Examples(experiment.inputs, windows.labels, windows.subjects),
    )
    if experiment.private and arm != "local":  # a model that stays at its site needs no noise
        rows, examples = experiment.private
    examples, places = on_device(examples, experiment.device), np.full(len(windows), -1)
    places[rows] = np.arange(len(rows))
    training = {
        site: examples.take(places[own][places[own] >= 0]) for site, own in fold.train.items()
    }
    return training, experiment.inputs[fold.test]


def _calibrated(experiment: Experiment, split: Split) -> tuple[Examples, np.ndarray]:
    """Within a subject, the training part alone sets the alignment of both parts."""
    model, windows = build_model(experiment.study.spec), experiment.windows
    reference = (
        windows.signals[split.train] if experiment.study.signal.alignment != "none" else None
    )
    train, test = (
        model_inputs(model, windows.signals[i], reference) for i in (split.train, split.test)
    )
    return Examples(train, windows.labels[split.train]), test


def _adapt(experiment: Experiment, split: Split, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities for one half of a subject, before and after fine-tuning on the other."""
    study, windows, first = experiment.study, experiment.windows, split.test[0]
    examples, test_inputs = _calibrated(experiment, split)
    model = model_with(study, weights, experiment.device)
    before = predict(model, test_inputs)
    seed = derive_seed(
        study.seed, "adapt", str(windows.recordings[first]), int(windows.starts[first])
    )
    fine_tune(model, examples, study, seed=seed)
    return before, predict(model, test_inputs)
