"""The contents of results.json. It holds no time or date, so equal runs give equal bytes."""

import platform
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from client.eeg.cleaning.losses import any_loss, by_class, loss_warnings
from client.eeg.cleaning.mains import cleaning_in_words
from client.eeg.windows import subject_classes
from client.learning.calibration import suited
from client.learning.diagnosis.confounds import confound_scores
from fedeeg import VERSION
from fedeeg.aliases import Json
from fedeeg.errors import abridge
from fedeeg.formatting import decimal
from models.bases import Base
from sim.datasets.base import Dataset, Sites
from sim.evaluation.digests import code_digest, start_digest, versions
from sim.evaluation.experiment import Experiment, Outcome, subjects_in
from sim.evaluation.protocols import Fold
from sim.evaluation.provenance import identical_subjects
from sim.evaluation.scores import Scorer
from study.diagnosis.scores import site_alone, site_guess
from study.diagnosis.wording import HARMONISED, UNCALIBRATED, confound_lines, site_warning
from study.global_model import base_of, base_origin
from study.privacy.accounting import rounded_up, spent, trust_in_words
from study.privacy.cohort_size import too_small
from study.schema import Arm, Study

FORMAT = 1
_NO_SITE = "(no site)"


def build_results(
    experiment: Experiment,
    dataset: Dataset,
    sites: Sites,
    folds: Sequence[Fold],
    outcomes: dict[Arm, list[Outcome]],
) -> Json:
    study, simulation, scorer = experiment.study, experiment.simulation, Scorer(experiment, folds)
    arms = {arm: scorer.arm(finished) for arm, finished in outcomes.items()}
    results: Json = {
        "format": FORMAT,
        "dataset": simulation.dataset,
        "synthetic": dataset.synthetic,
        "model": study.model.name,
        **base_origin(study),
        **({"own": list(experiment.own.parts)} if experiment.own.parts else {}),
        "protocol": simulation.protocol,
        "level": study.level,
        "target_data": _target_data(experiment),
        "privacy": spent(study, study.federation.rounds),
        "split_by": dataset.unit,
        "classes": study.classes,
        "chance": 1 / len(set(scorer.labels.tolist())),
        "borrowed": _borrowers(experiment, folds),
        "notes": _notes(experiment, dataset, folds),
        "credit": dataset.credit,
        "arms": arms,
        "comparisons": scorer.comparisons(outcomes),
        "sites": sites,
        **_dropped(experiment),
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
    if study.level == "subject":
        return _about_people(experiment, folds, results)
    return results | {"notes": [*_unsure_notes(arms, dataset.unit), *results["notes"]]}


def _dropped(experiment: Experiment) -> Json:
    """By site and class. Someone who lost every window was dealt to no site."""
    sites = defaultdict(list)
    for loss in experiment.losses if any_loss(experiment.losses) else ():
        named = loss.subject.partition("/")[0]
        real = named if named in experiment.homes.values() else _NO_SITE
        sites[experiment.homes.get(loss.subject, real)].append(loss)
    return {"dropped": {site: by_class(sites[site]) for site in sorted(sites)}} if sites else {}


def _cleaning_notes(experiment: Experiment) -> Iterator[str]:
    yield from (f"WARNING: {warning}" for warning in loss_warnings(experiment.losses))
    if (signal := experiment.study.signal).clean:
        yield (
            f"The signal was cleaned. {cleaning_in_words(signal)} Test windows were dropped alike, "
            "so the scores are of the windows that were kept."
        )


def _unsure_notes(arms: dict[Arm, Json], unit: str) -> Iterator[str]:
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


def _about_people(experiment: Experiment, folds: Sequence[Fold], results: Json) -> Json:
    """Adds what else than the diagnosis could explain the result."""
    n_classes, first = len(results["classes"]), next(iter(results["arms"].values()))
    labels = {subject: own[0] for subject, own in subject_classes(experiment.windows).items()}
    counts = np.array(
        [
            np.bincount([labels[s] for s in members], minlength=n_classes)
            for members in results["sites"].values()
        ]
    )
    results["site_classes"] = dict(zip(results["sites"], counts.tolist(), strict=True))
    results["site_alone"] = site_alone(
        np.sum([site_guess(own, counts.sum(axis=0)) for own in counts], axis=0)
    )
    results |= confound_scores(labels, experiment.patients)
    lone = [site for site, own in results["site_classes"].items() if np.count_nonzero(own) == 1]
    unsure = sum(own["unsure"] for own in first["subjects"].values())
    notes = [
        site_warning(first, results["site_alone"], n_classes),
        *confound_lines(results, first["balanced_accuracy"]),
        lone and f"The score at {abridge(lone)} is of one class only, since there is no other.",
        first["harmonised"] and HARMONISED,
        not first["calibrated"] and UNCALIBRATED,
        unsure
        and f"The model would not vouch for {unsure} of the tested people, whose recordings are "
        "too short or too unlike the training data. They are scored all the same.",
    ]
    tested = (
        (experiment.homes[subject] in fold.train)
        for fold in folds
        for subject in subjects_in(experiment, fold.test)
    )
    if any(arm["harmonised"] for arm in results["arms"].values()) and not all(tested):
        results["target_data"] = "unlabelled"
        notes.append("A site that did not train was centred on its test people, without labels.")
    return results | {"notes": [*filter(None, notes), *results["notes"]]}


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


def _describe(experiment: Experiment, fold: Fold) -> Json:
    return {
        "test": subjects_in(experiment, fold.test),
        "test_windows": len(fold.test),
        "training_windows": {site: len(own) for site, own in fold.train.items()},
    }


def _target_data(experiment: Experiment) -> str:
    if experiment.simulation.protocol in ("adaptive", "intra"):
        return "labelled"
    return "unlabelled" if experiment.own.adapt else experiment.study.target_data


def _borrowers(experiment: Experiment, folds: Sequence[Fold]) -> list[str]:
    """Test subjects whom the local arm had to score with another site's model."""
    return [
        subject
        for fold in folds
        for subject in subjects_in(experiment, fold.test)
        if experiment.homes[subject] not in fold.train and "local" in experiment.simulation.arms
    ]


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


def _notes(experiment: Experiment, dataset: Dataset, folds: Sequence[Fold]) -> list[str]:
    simulation = experiment.simulation
    notes = [
        *_level_notes(experiment, dataset),
        *_privacy_notes(experiment, dataset, folds),
        *_cleaning_notes(experiment),
        *dataset.notes,
    ]
    if _target_data(experiment) == "labelled":
        notes += dataset.within_subject_notes
    if _target_data(experiment) == "unlabelled" and (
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
    if stranded := _borrowers(experiment, folds):
        notes.append(
            f"Testing {abridge(stranded, 5)} left nobody to train on at their site, so the local "
            "arm scored them with the next site's model."
        )
    if start := base_of(experiment.study):
        notes += _start_notes(experiment.study, start)
    return notes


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
