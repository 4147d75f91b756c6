"""Training and testing one arm on one fold.

All arms start from the same weights, follow the same schedule and pass over each training window
equally often. Test windows are scored after every round for the curves, and choose nothing.
"""

from collections.abc import Callable

import numpy as np

from client.learning.calibration import before_and_after, calibrated, suited
from client.learning.calibration_split import Split
from client.learning.device import on_device
from client.learning.examples import Examples
from client.learning.personal_weights import Keeper
from client.learning.training import model_with, predict
from fedeeg.disk_array import Array, select
from models.weights import Weights, prefixed
from server.rounds import Round
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.people import person_probabilities, unsure_windows
from sim.evaluation.protocols import Fold
from sim.evaluation.trainers import federate, pool, train_together
from study.diagnosis.fit import STATE
from study.diagnosis.training_people import TrainingPeople
from study.model_selection import chosen_round
from study.schema import Arm

Report = Callable[[float, str], None]  # the share that is done, and what is happening
_LEAST_PROBABILITY = 1e-30  # a softmax can round to 0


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
    labelled = experiment.simulation.protocol == "adaptive"
    adapted = sum(len(split.train) for split in fold.adaptations) * labelled
    epochs = study.federation.rounds * study.training.local_epochs
    return size * epochs + adapted * study.adaptation.epochs


def run_arm(experiment: Experiment, fold: Fold, arm: Arm, report: Report) -> Outcome:
    study, windows, device = experiment.study, experiment.windows, experiment.device
    n_rounds, labelled = study.federation.rounds, experiment.simulation.protocol == "adaptive"
    training, test_inputs = _fold_data(experiment, fold, arm)
    learners = _learners(experiment, fold, arm)
    probabilities = np.empty((len(fold.test), len(study.classes)), dtype=np.float32)
    unadapted = probabilities.copy() if fold.adaptations else probabilities
    predictions = np.empty((n_rounds, len(fold.test)), dtype=np.uint8)
    losses, test_losses, chosen = np.zeros(n_rounds), np.zeros(n_rounds), []
    homes = np.array([experiment.homes[subject] for subject in windows.subjects[fold.test]])
    keepers: dict[str, Keeper] = {}
    personal: dict[str, Weights] = {}  # what each site lays over the shared weights
    last, total, done = Round(number=0, weights={}), workload(experiment, fold, arm), 0

    unsure, models = np.zeros(len(fold.test), dtype=bool), list[TrainingPeople]()

    def answers(found: np.ndarray) -> np.ndarray:
        """Of the windows that the present model scores."""
        if study.level != "subject":
            return found[scored]
        trained = {site: training[site] for site in sites}
        return person_probabilities(experiment, last, trained, fold.test[scored], found[scored])

    def on_round(finished: Round) -> None:
        nonlocal last, done
        last = finished
        personal.update({s: own for s, k in keepers.items() if (own := k.before(last.number + 1))})
        groups = [(scored & (homes == site), own) for site, own in personal.items()]
        for rows, own in [(scored & ~np.isin(homes, list(personal)), {}), *groups]:
            if rows.any():
                probabilities[rows] = predict(
                    model_with(study, last.weights | own, device), select(test_inputs, rows)
                )
        found = answers(probabilities)
        predictions[last.number - 1, scored] = found.argmax(axis=1)
        right = found[np.arange(len(found)), windows.labels[fold.test][scored]]
        test_losses[last.number - 1] -= np.log(right.clip(_LEAST_PROBABILITY), dtype=float).sum()
        losses[last.number - 1] += (np.nan if last.loss is None else last.loss) / len(learners)
        done += study.training.local_epochs * sum(len(fold.train[site]) for site in sites)
        report(done / total, _describe(last, n_rounds, sites if arm == "local" else []))

    scoring = suited(study, windows, np.concatenate(list(fold.train.values())))
    for sites, scored in learners:
        _train(experiment, fold, arm, {site: training[site] for site in sites}, on_round, keepers)
        chosen.append(chosen_round(last.memory, n_rounds))
        for split in fold.adaptations:
            rows = np.searchsorted(fold.test, split.test)
            if scored[rows[0]]:
                report(done / total, f"adapting to {windows.subjects[split.test[0]]}")
                weights = last.weights | personal.get(homes[rows[0]], {})
                is_whole = study.adaptation.calibration == "whole" and not labelled
                whole = test_inputs[rows] if is_whole else None
                unadapted[rows], probabilities[rows], unsure[rows] = before_and_after(
                    scoring,
                    weights,
                    windows,
                    split,
                    labelled=labelled,
                    device=device,
                    whole=whole,
                    adapt=experiment.own.adapt,
                )
                done += len(split.train) * study.adaptation.epochs * labelled
        if study.level == "subject":
            unadapted[scored], probabilities[scored] = answers(unadapted), answers(probabilities)
            unsure[scored] = unsure_windows(experiment, last, fold.test[scored])
            models.append(TrainingPeople.of(last.state))
    kept = last.weights | prefixed(STATE, last.state)
    wanted = experiment.keeps_weights or experiment.simulation.protocol == "holdout"
    return Outcome(
        probabilities=probabilities,
        unadapted=unadapted,
        predictions=predictions,
        losses=losses,
        test_losses=test_losses,
        chosen=np.array(chosen),
        unsure=unsure,
        harmonised=np.array([model.harmonised for model in models], dtype=bool),
        calibrated=np.array([model.calibrated for model in models], dtype=bool),
        weights=kept if wanted and arm == "federated" else {},
    )


def _train(
    experiment: Experiment,
    fold: Fold,
    arm: Arm,
    sites: dict[str, Examples],
    on_round: Callable[[Round], None],
    keepers: dict[str, Keeper],
) -> None:
    study, device = experiment.study, experiment.device
    if arm != "federated":
        (pool if arm == "pooled" else train_together)(study, sites, fold.name, device, on_round)
    elif experiment.runtime == "deployed":
        from sim.rehearsal import rehearse  # slow to import

        windows = {site: experiment.windows.take(fold.train[site]) for site in sites}
        rehearse(study, windows, fold.name, device, on_round, keepers)
    else:
        strategy = experiment.own.strategy() if experiment.own.strategy else None
        federate(
            study,
            sites,
            fold.name,
            device,
            on_round,
            keepers=keepers,
            site_pool=experiment.site_pool,
            strategy=strategy,
        )


def _describe(finished: Round, n_rounds: int, alone: list[str]) -> str:
    where = f"{alone[0]}, " if alone else ""
    text = f"{where}round {finished.number}/{n_rounds}"
    text += "" if finished.loss is None else f", loss {finished.loss:.3f}"
    losses = [f"{loss:.2f}" for loss in finished.site_losses.values() if loss is not None]
    if 1 < len(losses) <= 6:
        text += f" (sites: {' '.join(losses)})"
    return text


def _fold_data(experiment: Experiment, fold: Fold, arm: Arm) -> tuple[dict[str, Examples], Array]:
    """Each site's training windows, and the test inputs."""
    if experiment.simulation.protocol == "intra":
        [(site, train)] = fold.train.items()
        inputs, tested = calibrated(experiment.study, experiment.windows, Split(train, fold.test))
        return {site: Examples(inputs, experiment.windows.labels[train])}, tested
    windows = experiment.windows
    rows = np.arange(len(windows))
    examples = Examples(experiment.inputs, windows.labels, windows.subjects)
    if experiment.private and arm != "local":  # a model that stays at its site needs no noise
        rows, examples = experiment.private
    examples, places = on_device(examples, experiment.device), np.full(len(windows), -1)
    places[rows] = np.arange(len(rows))
    training = {
        site: examples.take(places[own][places[own] >= 0]) for site, own in fold.train.items()
    }
    return training, select(experiment.inputs, fold.test)
