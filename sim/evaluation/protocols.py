"""The protocols: which windows train and which are tested. Arrays here index into `Windows`."""

import math
from dataclasses import dataclass

import numpy as np

from client.eeg.windows import Windows, by_subject, subject_classes
from client.learning.calibration_split import Split, calibration_split, overlapping
from fedeeg.errors import InputError, suggest
from sim.datasets.base import Sites, home_sites
from sim.evaluation.sites import deal
from study.schema import Simulation, Study
from study.seeds import derive_seed

DEFAULT_FOLDS = 5
_INTRA_TRAINING_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class Fold:
    name: str
    train: dict[str, np.ndarray]  # by site; a site with nobody left to train on is absent
    test: np.ndarray
    adaptations: tuple[Split, ...] = ()  # together their test windows are the fold's


def make_folds(
    study: Study, simulation: Simulation, windows: Windows, sites: Sites, *, adapts: bool = False
) -> list[Fold]:
    """If it `adapts`, test subjects are calibrated even where the study has no method for that."""
    folds = []
    rows = by_subject(windows.subjects)
    members = {site: np.sort(np.concatenate([rows[s] for s in who])) for site, who in sites.items()}
    for site, share in zip(sites, simulation.first_class_kept or (), strict=False):
        members[site] = np.sort(
            np.concatenate([_thinned(windows, rows[s], share) for s in sites[site]])
        )
    for name, group in _test_groups(study, simulation, windows, sites).items():
        tested = np.isin(windows.subjects, group)
        if simulation.protocol == "intra":
            split = _apart(study, windows, *in_time(study, windows, name, _INTRA_TRAINING_SHARE))
            fold = Fold(name=name, train={home_sites(sites)[name]: split.train}, test=split.test)
        else:
            splits = tuple(
                s for one in group for s in _splits(study, simulation, windows, rows[one], adapts)
            )
            fold = Fold(
                name=name,
                train={
                    site: own[~tested[own]]
                    for site, own in members.items()
                    if not tested[own].all()
                },
                test=np.sort(np.concatenate([s.test for s in splits]))
                if splits
                else np.flatnonzero(tested),
                adaptations=splits,
            )
        _require_trainable(fold, study, windows)
        folds.append(fold)
    return folds


def _thinned(windows: Windows, rows: np.ndarray, share: float) -> np.ndarray:
    """Row indices (n,), sorted, with only the leading `share` of those of the first class."""
    first = rows[windows.labels[rows] == 0]
    return np.setdiff1d(rows, first[math.ceil(share * len(first)) :])


def _splits(
    study: Study, simulation: Simulation, windows: Windows, rows: np.ndarray, adapts: bool
) -> tuple[Split, ...]:
    """How one test subject's row indices (n_own,) divide into those to adapt on and to test on."""
    if simulation.protocol == "adaptive":
        return _halves(study, windows, str(windows.subjects[rows[0]]))
    calibrates = adapts or study.adaptation.is_unlabelled
    return (calibration_split(study, windows, rows),) if calibrates else ()


def _test_groups(
    study: Study, simulation: Simulation, windows: Windows, sites: Sites
) -> dict[str, list[str]]:
    classes, named = subject_classes(windows), sorted(simulation.test_subjects or [])
    if unknown := [subject for subject in named if subject not in classes]:
        raise InputError(f"Unknown test subject {unknown[0]!r}. {suggest(unknown[0], classes)}")
    if simulation.protocol == "leave-site-out":
        return dict(sites)
    if simulation.protocol == "holdout" and named:
        return {"holdout": named}
    if simulation.protocol in ("loso", "intra", "adaptive") and not simulation.folds:
        return {subject: [subject] for subject in named or classes}
    count = simulation.folds or min(DEFAULT_FOLDS, len(classes))
    if count > len(classes):
        raise InputError(
            f"There are more folds ({count}) than subjects. Use --folds {len(classes)} or fewer."
        )
    strata = {subject: (classes[subject], site) for subject, site in home_sites(sites).items()}
    groups = deal(strata, count, seed=derive_seed(study.seed, "folds"))
    if simulation.protocol == "holdout":
        return {"holdout": groups[0]}
    return {f"fold-{number}": group for number, group in enumerate(groups, 1)}


def in_time(
    study: Study, windows: Windows, subject: str, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The earlier `share` of each of a subject's classes, and the rest."""
    own = np.flatnonzero(windows.subjects == subject)
    by_class = [own[windows.labels[own] == label] for label in np.unique(windows.labels[own])]
    if len(by_class) < 2:
        raise InputError(
            f"{subject} has only the class {study.classes[windows.labels[own[0]]]}, so nothing "
            "can be learned within it. Use the protocol kfold, loso or holdout."
        )
    earlier = np.concatenate([index[: int(share * len(index))] for index in by_class])
    return np.sort(earlier), np.setdiff1d(own, earlier)


def _halves(study: Study, windows: Windows, subject: str) -> tuple[Split, Split]:
    first, second = in_time(study, windows, subject, 0.5)
    return _apart(study, windows, first, second), _apart(study, windows, second, first)


def _apart(study: Study, windows: Windows, train: np.ndarray, test: np.ndarray) -> Split:
    """Drop the training windows that share a sample with a test window.

    `train` (n_train,) and `test` (n_test,) are row indices.
    """
    classes = set(windows.labels[train]) | set(windows.labels[test])
    kept = train[~overlapping(study, windows, train, test)]
    if set(windows.labels[kept]) != classes:
        raise InputError(
            f"{windows.subjects[test[0]]} has too little of some class to divide it in time. "
            "Lower signal.window."
        )
    return Split(kept, test)


def _require_trainable(fold: Fold, study: Study, windows: Windows) -> None:
    if not fold.train:
        raise InputError("Every subject is a test subject, so nobody is left to train on.")
    if study.level == "subject":  # a site may then have one class
        rows = np.concatenate(list(fold.train.values()))
        people = windows.labels[rows[np.unique(windows.subjects[rows], return_index=True)[1]]]
        for name, count in zip(
            study.classes, np.bincount(people, minlength=len(study.classes)), strict=True
        ):
            if count < 2:
                raise InputError(
                    f"{fold.name} would train on {'one person' if count else 'nobody'} of the "
                    f"class {name!r}. Add people, test fewer at once, or leave that class out."
                )
        return
    for site, index in fold.train.items():
        labels = np.unique(windows.labels[index])
        if len(labels) < 2:
            raise InputError(
                f"{site} would train on one class only ({study.classes[labels[0]]}) in "
                f"{fold.name}. Use fewer --sites, or list their members under simulation.sites."
            )
