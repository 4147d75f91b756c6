"""Recognising recordings by their signal, so that no model is tested on what it has seen."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from client.eeg.windows import Windows
from client.learning.calibration import suited
from client.learning.cohort_statistics import describe_cohort
from fedeeg.aliases import Json
from fedeeg.errors import InputError, abridge
from models.file import SavedModel
from models.weights import Weights, under
from sim.datasets.base import Dataset
from sim.evaluation.experiment import Experiment, subjects_in
from sim.evaluation.protocols import Fold
from study.diagnosis.fit import STATE
from study.global_model import base_of, base_origin, people_origin, whole_weights
from study.privacy.accounting import spent


def recording_digests(windows: Windows) -> dict[str, set[str]]:
    """For each subject, a digest of each recording's first window."""
    found = defaultdict(set)
    for first in np.unique(windows.recordings, return_index=True)[1]:
        tenths = np.round(10 * windows.signals[first]).astype("<i8")  # alike on every machine
        if tenths.any():  # or all signals on a tiny scale would be one
            found[str(windows.subjects[first])].add(
                hashlib.sha256(tenths.tobytes()).hexdigest()[:16]
            )
    return dict(sorted(found.items()))


def identical_subjects(windows: Windows) -> list[tuple[str, ...]]:
    owners = defaultdict(list)
    for subject, digests in recording_digests(windows).items():
        for digest in digests:
            owners[digest].append(subject)
    return sorted({tuple(subjects) for subjects in owners.values() if len(subjects) > 1})


def _origin(experiment: Experiment) -> tuple[dict[str, list[str]], set[str]]:
    """The public subjects by data set, and the recordings, that the starting model has seen."""
    start = base_of(experiment.study)
    return (start.about.subjects, set(start.about.recordings or ())) if start else ({}, set())


def _known_by(experiment: Experiment) -> dict[str, set[str]]:
    digests = recording_digests(experiment.windows)
    return {subject: own | experiment.marks.get(subject, set()) for subject, own in digests.items()}


def _in_full(dataset: str, subject: str) -> str:
    """Where several data sets make one study, their subjects are named so already."""
    return subject if "," in dataset else f"{dataset}/{subject}"


def require_unseen(experiment: Experiment, folds: Sequence[Fold]) -> None:
    (named, recordings), dataset = _origin(experiment), experiment.simulation.dataset
    if not (named or recordings):
        return
    names = {_in_full(name, subject) for name, own in named.items() for subject in own}
    seen = {subject for subject in experiment.homes if _in_full(dataset, subject) in names}
    seen |= {subject for subject, own in _known_by(experiment).items() if own & recordings}
    tested = set(subjects_in(experiment, *(fold.test for fold in folds)))
    if leaked := sorted(seen & tested):
        unseen = sorted(set(experiment.homes) - seen)
        remedy = f"Name others in --test-subjects: {abridge(unseen)}" if unseen else "Use new data"
        raise InputError(
            f"{experiment.study.model.start_from or 'The base'} was trained on "
            f"{abridge(leaked, 5)}, so testing on them would leak. {remedy}."
        )


def trained_model(
    experiment: Experiment, fold: Fold, weights: Weights, dataset: Dataset
) -> SavedModel:
    study, name = experiment.study, experiment.simulation.dataset
    named, recordings = _origin(experiment)
    trained = set(subjects_in(experiment, *fold.train.values()))
    recordings.update(
        *(own for subject, own in _known_by(experiment).items() if subject in trained)
    )
    subjects = {name: sorted({*named.get(name, []), *trained})} if dataset.public else {}
    rows = np.concatenate(list(fold.train.values()))
    about: Json
    if study.privacy:  # it must not say who is in it, or what they are like
        about = {"privacy": spent(study, study.federation.rounds)}
    else:
        cohort = describe_cohort(study, experiment.windows, rows).model_dump()
        about = {"subjects": named | subjects, "recordings": sorted(recordings), "cohort": cohort}
    return SavedModel(
        spec=study.spec,
        weights=whole_weights(study, {key: own for key, own in weights.items() if "/" not in key}),
        preprocessing=study.signal.model_dump(),
        origin={
            "dataset": name,
            "synthetic": dataset.synthetic,
            "adaptation": suited(study, experiment.windows, rows).adaptation.model_dump(),
            **about,
            **base_origin(study),
            **people_origin(study, under(STATE, weights)),
        },
    )
