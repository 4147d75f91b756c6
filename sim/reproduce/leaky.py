"""The split that several papers used. It leaks, so only a reproduction offers it."""

import numpy as np
from sklearn.model_selection import StratifiedKFold

from sim.datasets.base import Sites
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import DEFAULT_FOLDS, Fold
from study.seeds import derive_seed


def as_published(experiment: Experiment, sites: Sites) -> list[Fold]:
    """Windows shuffled into folds whoever they are from. A holdout takes the first fold alone."""
    windows, simulation = experiment.windows, experiment.simulation
    seed = derive_seed(experiment.study.seed, "as-published") % 2**32
    splitter = StratifiedKFold(simulation.folds or DEFAULT_FOLDS, shuffle=True, random_state=seed)
    folds = [
        Fold(
            name=f"as-published-{number}",
            train={s: rows[np.isin(windows.subjects[rows], who)] for s, who in sites.items()},
            test=test,
        )
        for number, (rows, test) in enumerate(splitter.split(windows.labels, windows.labels), 1)
    ]
    return folds[:1] if simulation.protocol == "holdout" else folds
