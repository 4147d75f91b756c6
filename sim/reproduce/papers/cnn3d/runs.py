"""Every method in every scenario, on the platform's folds."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from math import prod
from typing import NamedTuple

import numpy as np

from client.eeg.windows import subject_classes
from client.learning.adaptation import head_inputs
from client.learning.device import reproducible
from client.learning.training import model_with
from fedeeg.errors import InputError, abridge
from models.montage import grid_cells
from models.networks.cnn3d import PRESETS
from sim.datasets.base import Dataset, Sites
from sim.datasets.registry import dataset_named
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold, make_folds
from sim.reproduce.papers.cnn3d import fbcsp
from sim.reproduce.papers.cnn3d.published import METHODS, NETWORKS, PROPOSED, SCENARIOS
from sim.reproduce.papers.cnn3d.schedule import Schedule
from sim.reproduce.request import Request, Trained, train
from sim.reproduce.runs import counts_of
from study.schema import Study
from study.validation import Tables

BASE = "base"  # the preset
_IN_FULL = ("paper", BASE)  # the presets that are tested in every scenario and arm
_EMBEDDED = 4  # subjects whose features are kept: the first, so that no result chooses them


class Run(NamedTuple):
    method: str
    scenario: str
    arm: str = "pooled"
    preset: str = "paper"


@dataclass(kw_only=True)
class Findings:
    study: Study
    dataset: Dataset
    n_subjects: int
    notes: tuple[str, ...]
    n_sites: int = 0
    tested: list[str] = field(default_factory=list)
    # For each seed, (tested subjects, true class, predicted class).
    counts: dict[Run, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    # By subject and network: what the last layer reads, and the windows' classes.
    features: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = field(
        default_factory=lambda: defaultdict(dict)
    )


def run_all(request: Request, schedule: Schedule) -> Findings:
    found = _load(request, schedule)
    fitting = [p for p, grid in PRESETS.items() if len(found.study.signal.channels) <= prod(grid)]
    networks = [(name, "paper") for name in reversed(NETWORKS)]
    networks += [(PROPOSED, preset) for preset in fitting if preset != "paper" and schedule.grids]
    networks += [(PROPOSED, BASE)] * schedule.has_base
    for repeat in range(schedule.seeds):
        for name, preset in networks:
            grid = {"paper": "", BASE: " from its base"}.get(preset, f" on {preset}")
            seed = f", seed {repeat + 1} of {schedule.seeds}" * (schedule.seeds > 1)
            model: Tables = {
                "seed": request.seed + repeat,
                "model": {"name": name, "preset": preset},
            }
            within = [("intra", _within)] * (preset in _IN_FULL or "intra" in schedule.grids)
            for scenario, run in [("loso", _across), *within]:
                request.console.print(f"{METHODS[name]}{grid}, {SCENARIOS[scenario]}{seed}")
                trained = run(request, schedule, model, found)
                _record(found, trained)
                if not repeat and (name, preset) == (PROPOSED, "paper"):  # FBCSP has no seed
                    request.console.print(f"FBCSP, {SCENARIOS[scenario]}")
                    found.counts[Run("fbcsp", scenario)].append(_fbcsp(trained))
                if trained.experiment.keeps_weights:
                    _keep_features(found, trained)
    return found


def _load(request: Request, schedule: Schedule) -> Findings:
    """The files are read once, for all runs."""
    study = request.study(schedule.tables(), {"model": {"name": PROPOSED}})
    grid_cells(study.signal.channels)  # so that it refuses a montage before any wait
    dataset = dataset_named(request.dataset)
    with reproducible():
        cohort = schedule.thinned(dataset.load(study, study.simulation))  # type: ignore[arg-type]
    if cohort.warnings:
        request.console.print("\n".join(cohort.warnings))
    classes = subject_classes(cohort.windows)
    if len(classes) < 2:
        raise InputError("This paper tests on new people, and --data holds only one. Add more.")
    if lacking := [subject for subject, own in classes.items() if len(own) < 2]:
        raise InputError(
            f"This paper learns within each subject, and {abridge(lacking)} has one class only. "
            "Leave them out, or train across subjects with: fedeeg-sim run --model cnn3d"
        )
    dataset = replace(dataset, load=lambda *_: cohort)
    notes = dataset.notes + cohort.notes
    return Findings(study=study, dataset=dataset, n_subjects=len(classes), notes=notes)


def _stated(schedule: Schedule, found: Findings) -> Tables:
    """With the classes and channels, so that a user's folder is not surveyed for each run."""
    tables = schedule.tables()
    signal = tables["signal"] | {"channels": found.study.signal.channels}
    return tables | {"classes": found.study.classes, "signal": signal}


def _across(request: Request, schedule: Schedule, model: Tables, found: Findings) -> Trained:
    """The adaptive protocol scores each model before it adapts, which is the inter-subject test."""
    main, is_base = (preset := model["model"]["preset"]) in _IN_FULL, preset == BASE
    folds = schedule.folds(found.n_subjects)
    simulation: Tables = {
        "protocol": "adaptive" if main else "kfold" if folds else "loso",
        "arms": ["federated", "pooled"] if main else ["pooled"],
    }
    simulation |= {"folds": folds} if folds else {}

    def split(experiment: Experiment, sites: Sites) -> list[Fold]:
        every = make_folds(experiment.study, experiment.simulation, experiment.windows, sites)
        return every[:1] if folds else every

    study = request.study(
        _stated(schedule, found), model, {"simulation": simulation}, tuned=is_base
    )
    keep = preset == "paper" and model["seed"] == request.seed
    trained = train(request, study, split=split, dataset=found.dataset, keep_weights=keep)
    found.tested = list(trained.results["arms"]["pooled"]["subjects"])
    found.n_sites = len(trained.results["sites"])
    return trained


def _within(request: Request, schedule: Schedule, model: Tables, found: Findings) -> Trained:
    tables: Tables = {
        "federation": {"rounds": 1},  # so that only the last epoch is scored
        "training": {"local_epochs": schedule.intra_epochs},
        "simulation": {"protocol": "intra", "arms": ["pooled"], "test_subjects": found.tested},
    }
    is_base = model["model"]["preset"] == BASE
    study = request.study(_stated(schedule, found), model, tables, tuned=is_base)
    return train(request, study, dataset=found.dataset)


def _record(found: Findings, trained: Trained) -> None:
    model, protocol = trained.experiment.study.model, trained.experiment.simulation.protocol
    for arm, outcomes in trained.outcomes.items():
        by_scenario = {"intra" if protocol == "intra" else "loso": [o.unadapted for o in outcomes]}
        if protocol == "adaptive":
            by_scenario["adaptive"] = [outcome.probabilities for outcome in outcomes]
        for scenario, parts in by_scenario.items():
            counts = counts_of(trained, [part.argmax(axis=1) for part in parts])
            found.counts[Run(model.name, scenario, arm, model.preset)].append(counts)


def _fbcsp(trained: Trained) -> np.ndarray:
    windows, predicted = trained.experiment.windows, []
    with reproducible():
        bands = fbcsp.band_covariances(windows.signals[:], trained.experiment.study.signal.sfreq)
        for fold in trained.folds:
            rows = np.concatenate(list(fold.train.values()))
            predicted.append(fbcsp.fit_predict(bands[rows], windows.labels[rows], bands[fold.test]))
    return counts_of(trained, predicted)


def _keep_features(found: Findings, trained: Trained) -> None:
    experiment, windows = trained.experiment, trained.experiment.windows
    for fold, outcome in zip(trained.folds, trained.outcomes["federated"], strict=True):
        for subject in found.tested[:_EMBEDDED]:
            if len(rows := fold.test[windows.subjects[fold.test] == subject]):
                with reproducible():
                    model = model_with(experiment.study, outcome.weights, "cpu")
                    features = head_inputs(model, experiment.inputs[rows]).numpy()
                found.features[subject][experiment.study.model.name] = (
                    features,
                    windows.labels[rows],
                )
