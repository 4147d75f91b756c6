"""The contents of results.json. It holds no time or date, so equal runs give equal bytes."""

import platform
from collections.abc import Iterator, Sequence

import numpy as np

from client.learning.calibration import suited
from fedeeg import VERSION
from fedeeg.aliases import Json
from fedeeg.errors import abridge
from models.file import load_model
from sim.datasets.base import Dataset, Sites
from sim.evaluation.digests import code_digest, start_digest, versions
from sim.evaluation.experiment import Experiment, Outcome, subjects_in
from sim.evaluation.protocols import Fold
from sim.evaluation.provenance import identical_subjects
from sim.evaluation.scores import Scorer
from study.privacy.accounting import rounded_up, spent
from study.schema import Arm

FORMAT = 1


def build_results(
    experiment: Experiment,
    dataset: Dataset,
    sites: Sites,
    folds: Sequence[Fold],
    outcomes: dict[Arm, list[Outcome]],
) -> Json:
    study, simulation, scorer = experiment.study, experiment.simulation, Scorer(experiment, folds)
    return {
        "format": FORMAT,
        "dataset": simulation.dataset,
        "synthetic": dataset.synthetic,
        "model": study.model.name,
        "protocol": simulation.protocol,
        "target_data": _target_data(experiment),
        "privacy": spent(study, study.federation.rounds),
        "split_by": dataset.unit,
        "classes": study.classes,
        "chance": 1 / len(set(scorer.labels.tolist())),
        "borrowed": _borrowers(experiment, folds),
        "notes": _notes(experiment, dataset, folds),
        "credit": dataset.credit,
        "arms": {arm: scorer.arm(finished) for arm, finished in outcomes.items()},
        "comparisons": scorer.comparisons(outcomes),
        "sites": sites,
        "folds": {fold.name: _describe(experiment, fold) for fold in folds},
        "device": experiment.device,
        "runtime": experiment.runtime,
        "study": study.model_dump(exclude_none=True),
        "sha256": {
            "windows": experiment.windows.digest,
            "code": code_digest(),
            "start": start_digest(experiment),
        },
        "versions": {"fedeeg": VERSION, "python": platform.python_version(), **versions()},
    }


def _describe(experiment: Experiment, fold: Fold) -> Json:
    return {
        "test": subjects_in(experiment, fold.test),
        "test_windows": len(fold.test),
        "training_windows": {site: len(own) for site, own in fold.train.items()},
    }


def _target_data(experiment: Experiment) -> str:
    if experiment.simulation.protocol in ("adaptive", "intra"):
        return "labelled"
    return experiment.study.target_data


def _borrowers(experiment: Experiment, folds: Sequence[Fold]) -> list[str]:
    """Test subjects whom the local arm had to score with another site's model."""
    return [
        subject
        for fold in folds
        for subject in subjects_in(experiment, fold.test)
        if experiment.homes[subject] not in fold.train and "local" in experiment.simulation.arms
    ]


def _privacy_notes(experiment: Experiment, dataset: Dataset) -> Iterator[str]:
    study = experiment.study
    if privacy := spent(study, study.federation.rounds):
        unit = dataset.unit if privacy["unit"] == "subject" else "window"
        yield (
            f"Differential privacy: epsilon {rounded_up(privacy['epsilon'])} and delta "
            f"{privacy['delta']:g} per {unit}, over all rounds of one fold's model. Federated "
            "sites each add their own noise, pooled adds it once, and local needs none. A "
            "simulation measures the cost, and protects nobody: its files hold the noise's seed."
        )
        if study.model.start_from:
            yield "Epsilon does not cover what the starting model reveals of those who trained it."
        if unit == "window":
            yield "The unit is one window, not a person." + (
                " A quarter of the windows align the others, and are not protected."
                * (study.signal.alignment != "none")
            )
    if study.federation.secure_aggregation:
        yield "The federated updates were masked, and only their sum was opened."


def _calibration_notes(
    experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]
) -> Iterator[str]:
    study, unit, adaptation = experiment.study, dataset.unit, experiment.study.adaptation
    if adaptation.calibration == "whole":
        yield (
            f"All of a test {unit}'s windows, of every class, were seen without their labels. With "
            "only a short or one-sided calibration, expect less."
        )
    elif adaptation.calibration == "causal":
        yield "Each test window was aligned only by itself and the windows before it."
    else:
        yield (
            f"Calibration was the first {adaptation.calibration:g} s of "
            f"{adaptation.calibration_class or 'each class'}, and only later windows were scored."
        )
    if adaptation.self_training:
        trained = (np.concatenate(list(fold.train.values())) for fold in folds)
        if all(suited(study, experiment.windows, rows) is study for rows in trained):
            yield (
                f"Self-training sorts each test {unit}'s windows into clusters. Where each class "
                "is one recording or block, drift between them helps it, so the result before "
                "adaptation is the safer guide to classes that alternate."
            )
        else:
            yield f"Self-training was left out where most training {unit}s lack a class."


def _notes(experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]) -> list[str]:
    simulation = experiment.simulation
    notes = [*_privacy_notes(experiment, dataset), *dataset.notes]
    if _target_data(experiment) == "labelled":
        notes += dataset.within_subject_notes
    if _target_data(experiment) == "unlabelled":
        notes += _calibration_notes(experiment, dataset, folds)
    if simulation.protocol == "intra":
        notes.append("Each model saw one subject only, so in no arm was anything shared.")
    tested = experiment.windows.labels[np.concatenate([fold.test for fold in folds])]
    if absent := [name for n, name in enumerate(experiment.study.classes) if n not in tested]:
        notes.append(f"No test window has the class {abridge(absent)}, so no figure covers it.")
    for twins in identical_subjects(experiment.windows):
        notes.append(
            f"LEAKAGE: {abridge(twins, 5)} share a recording, so this result is too good. "
            "Remove the copies."
        )
    if stranded := _borrowers(experiment, folds):
        notes.append(
            f"Testing {abridge(stranded, 5)} left nobody to train on at their site, so the local "
            "arm scored them with the next site's model."
        )
    if experiment.study.model.start_from:
        notes.append("Every arm, local too, started from the saved model that the study names.")
        if "recordings" not in load_model(experiment.study.model.start_from).origin:
            notes.append(
                "That model does not say what it was trained on, so nothing checked that it has "
                "not seen the test subjects."
            )
    return notes
