"""The contents of results.json. It holds no time or date, so equal runs give equal bytes."""

import platform
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from client.eeg.cleaning.losses import any_loss, by_class
from client.eeg.windows import subject_classes
from client.learning.diagnosis.confounds import confound_scores
from fedeeg import VERSION
from fedeeg.aliases import Json
from fedeeg.errors import abridge
from sim.datasets.base import Dataset, Sites
from sim.evaluation.digests import code_digest, start_digest, versions
from sim.evaluation.experiment import Experiment, Outcome, subjects_in
from sim.evaluation.notes import borrowers, study_notes, target_data, unsure_notes
from sim.evaluation.protocols import Fold
from sim.evaluation.scores import Scorer
from study.diagnosis.scores import site_alone, site_guess
from study.diagnosis.wording import HARMONISED, UNCALIBRATED, confound_lines, site_warning
from study.global_model import base_origin
from study.privacy.accounting import spent
from study.schema import Arm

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
        "target_data": target_data(experiment),
        "privacy": spent(study, study.federation.rounds),
        "split_by": dataset.unit,
        "classes": study.classes,
        "chance": 1 / len(set(scorer.labels.tolist())),
        "borrowed": borrowers(experiment, folds),
        "notes": study_notes(experiment, dataset, folds),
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
    return results | {"notes": [*unsure_notes(arms, dataset.unit), *results["notes"]]}


def _dropped(experiment: Experiment) -> Json:
    """By site and class. Someone who lost every window was dealt to no site."""
    sites = defaultdict(list)
    for loss in experiment.losses if any_loss(experiment.losses) else ():
        named = loss.subject.partition("/")[0]
        real = named if named in experiment.homes.values() else _NO_SITE
        sites[experiment.homes.get(loss.subject, real)].append(loss)
    return {"dropped": {site: by_class(sites[site]) for site in sorted(sites)}} if sites else {}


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


def _describe(experiment: Experiment, fold: Fold) -> Json:
    return {
        "test": subjects_in(experiment, fold.test),
        "test_windows": len(fold.test),
        "training_windows": {site: len(own) for site, own in fold.train.items()},
    }
