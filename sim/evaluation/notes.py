"""What a reader of a simulation's scores must be told: its warnings and its caveats."""

from collections.abc import Iterator, Sequence

import numpy as np

from client.eeg.cleaning.losses import loss_warnings
from client.eeg.cleaning.mains import cleaning_in_words
from client.eeg.windows import subject_classes
from client.learning.calibration import suited
from fedeeg.aliases import Json
from fedeeg.errors import abridge
from fedeeg.formatting import decimal
from models.bases import Base
from sim.datasets.base import Dataset
from sim.evaluation.experiment import Experiment, subjects_in
from sim.evaluation.protocols import Fold
from sim.evaluation.provenance import identical_subjects
from study.global_model import base_of
from study.privacy.accounting import rounded_up, spent, trust_in_words
from study.privacy.cohort_size import too_small
from study.schema import Arm, Study


def study_notes(experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]) -> list[str]:
    simulation = experiment.simulation
    notes = [
        *_level_notes(experiment, dataset),
        *_privacy_notes(experiment, dataset, folds),
        *_cleaning_notes(experiment),
        *dataset.notes,
    ]
    if target_data(experiment) == "labelled":
        notes += dataset.within_subject_notes
    if target_data(experiment) == "unlabelled" and (
        experiment.study.calibrates or experiment.own.adapt
    ):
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
    if stranded := borrowers(experiment, folds):
        notes.append(
            f"Testing {abridge(stranded, 5)} left nobody to train on at their site, so the local "
            "arm scored them with the next site's model."
        )
    if start := base_of(experiment.study):
        notes += _start_notes(experiment.study, start)
    return notes


def unsure_notes(arms: dict[Arm, Json], unit: str) -> Iterator[str]:
    """Of the first arm that has any. A note that names people stays out of the saved model."""
    for arm, scores in arms.items():
        if marked := [name for name, own in scores["subjects"].items() if own.get("unsure")]:
            yield (
                f"WARNING: the {arm} model is unsure of {len(marked)} of "
                f"{len(scores['subjects'])} test {unit}s ({abridge(marked, 8)}), as judged without "
                "their labels. Its answers for them may be wholly wrong, and count in the mean all "
                "the same. Calibrate such a person with labels: fedeeg-site personalise."
            )
            return


def target_data(experiment: Experiment) -> str:
    if experiment.simulation.protocol in ("adaptive", "intra"):
        return "labelled"
    return "unlabelled" if experiment.own.adapt else experiment.study.target_data


def borrowers(experiment: Experiment, folds: Sequence[Fold]) -> list[str]:
    """Test subjects whom the local arm had to score with another site's model."""
    return [
        subject
        for fold in folds
        for subject in subjects_in(experiment, fold.test)
        if experiment.homes[subject] not in fold.train and "local" in experiment.simulation.arms
    ]


def _level_notes(experiment: Experiment, dataset: Dataset) -> Iterator[str]:
    yield from experiment.study.warnings
    classes = subject_classes(experiment.windows)
    mixed = [subject for subject, own in classes.items() if len(own) > 1]
    if (
        experiment.study.level == "window"
        and dataset.unit == "subject"
        and len(mixed) < len(classes) / 2
    ):
        but = f" Those with more than one are {abridge(mixed, 5)}." * bool(mixed)
        yield (
            f"WARNING: {'most people have' if mixed else 'everyone has'} only one class, and this "
            f'study is about windows. If the classes are diagnoses, set level = "subject".{but}'
        )


def cohort_warning(experiment: Experiment, fold: Fold) -> str | None:
    """If those who train in this fold are too few for the study's privacy."""
    study, rows = experiment.study, np.concatenate(list(fold.train.values()))
    units = len(subjects_in(experiment, rows))
    if study.privacy and study.privacy.unit == "window" and experiment.private:
        units = int(np.isin(rows, experiment.private[0]).sum())
    return too_small(study, units, len(fold.train))


def _privacy_notes(
    experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]
) -> Iterator[str]:
    study = experiment.study
    if privacy := spent(study, study.federation.rounds):
        unit = dataset.unit if privacy["unit"] == "subject" else "window"
        yield (
            f"Differential privacy: epsilon {rounded_up(privacy['epsilon'])} and delta "
            f"{decimal(privacy['delta'])} per {unit}, over all rounds of one fold's model. "
            f"{trust_in_words(privacy)} The pooled arm adds the noise once, and the local arm "
            "uses the same method without noise. A simulation measures the cost, and protects "
            "nobody: its files hold the noise's seed."
        )
        if warning := cohort_warning(experiment, folds[0]):
            yield warning
        if study.model.start_from:
            yield "Epsilon does not cover what the starting model reveals of those who trained it."
        if unit == "window":
            yield "The unit is one window, not a person." + (
                " A quarter of the windows align the others, and are not protected."
                * (study.signal.alignment != "none")
            )
    if study.federation.secure_aggregation:
        yield "The federated updates were masked, and only their sum was opened."


def _cleaning_notes(experiment: Experiment) -> Iterator[str]:
    yield from (f"WARNING: {warning}" for warning in loss_warnings(experiment.losses))
    if (signal := experiment.study.signal).clean:
        yield (
            f"The signal was cleaned. {cleaning_in_words(signal)} Test windows were dropped alike, "
            "so the scores are of the windows that were kept."
        )


def _calibration_notes(
    experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]
) -> Iterator[str]:
    study, unit, adaptation = experiment.study, dataset.unit, experiment.study.adaptation
    if adaptation.calibration == "whole":
        yield (
            f"All of a test {unit}'s windows, of every class, were seen without their labels. With "
            "only a short recording, or one of a single class, expect less."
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


def _start_notes(study: Study, start: Base) -> list[str]:
    tuned = {"head": "Only its last layer", "last": "Only its last blocks", "all": "All of it"}
    began = (
        f"Every arm, local too, started from a base that has seen {start.about.saw}. "
        f"{tuned[study.model.tune]} trained."
        if study.model.base
        else "Every arm, local too, started from the saved model that the study names."
    )
    unchecked = (
        "That model does not say what it was trained on, so nothing checked that it has not seen "
        "the test subjects."
    )
    return [began, *[unchecked] * (start.about.recordings is None)]
