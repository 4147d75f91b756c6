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
from models.file import SavedModel, load_model
from models.weights import Weights, under
from sim.datasets.base import Dataset
from sim.evaluation.experiment import Experiment, subjects_in
from sim.evaluation.protocols import Fold
from study.diagnosis.fit import STATE
from study.global_model import people_origin
from study.privacy.accounting import spent


def _digests(windows: Windows) -> dict[str, set[str]]:
    """For each subject, a digest of each recording's first window."""
    found = defaultdict(set)
    for first in np.unique(windows.recordings, return_index=True)[1]:
        tenths = np.round(10 * windows.signals[first]).astype("<i8")  # alike on every machine
        found[str(windows.subjects[first])].add(hashlib.sha256(tenths.tobytes()).hexdigest()[:16])
    return dict(sorted(found.items()))


def identical_subjects(windows: Windows) -> list[tuple[str, ...]]:
    owners = defaultdict(list)
    for subject, digests in _digests(windows).items():
        for digest in digests:
            owners[digest].append(subject)
    return sorted({tuple(subjects) for subjects in owners.values() if len(subjects) > 1})


def _origin(experiment: Experiment) -> tuple[dict[str, list[str]], set[str]]:
    """The public subjects by data set, and the recordings, that the starting model has seen."""
    start = experiment.study.model.start_from
    origin = load_model(start).origin if start else {}
    return origin.get("subjects", {}), set(origin.get("recordings", []))


def require_unseen(experiment: Experiment, folds: Sequence[Fold]) -> None:
    if experiment.study.model.start_from is None:
        return
    named, recordings = _origin(experiment)
    seen = set(named.get(experiment.simulation.dataset, []))
    seen |= {subject for subject, own in _digests(experiment.windows).items() if own & recordings}
    tested = set(subjects_in(experiment, *(fold.test for fold in folds)))
    if leaked := sorted(seen & tested):
        unseen = sorted(set(experiment.homes) - seen)
        remedy = f"Name others in --test-subjects: {abridge(unseen)}" if unseen else "Use new data"
        raise InputError(
            f"{experiment.study.model.start_from} was trained on {abridge(leaked, 5)}, so testing "
            f"on them would leak. {remedy}."
        )


def trained_model(
    experiment: Experiment, fold: Fold, weights: Weights, dataset: Dataset
) -> SavedModel:
    study, name = experiment.study, experiment.simulation.dataset
    named, recordings = _origin(experiment)
    trained = set(subjects_in(experiment, *fold.train.values()))
    recordings.update(
        *(own for subject, own in _digests(experiment.windows).items() if subject in trained)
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
        weights={key: value for key, value in weights.items() if "/" not in key},
        preprocessing=study.signal.model_dump(),
        origin={
            "dataset": name,
            "synthetic": dataset.synthetic,
            "adaptation": suited(study, experiment.windows, rows).adaptation.model_dump(),
            **about,
            **people_origin(study, under(STATE, weights)),
        },
    )
