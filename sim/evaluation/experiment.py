"""What goes into an arm, and what comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import joblib
import numpy as np
from flwr.serverapp.strategy import Strategy

from client.dataset.sheets.patients import Patient
from client.eeg.cleaning.losses import Loss
from client.eeg.windows import Windows
from client.learning.calibration import Adapt
from client.learning.examples import Examples
from fedeeg.disk_array import Array
from models.weights import Weights
from study.schema import Simulation, Study


@dataclass(frozen=True, kw_only=True)
class Own:
    """What a researcher gave in Python, and a study file cannot say."""

    parts: tuple[str, ...] = ()  # of "data", "network", "strategy" and "adaptation"
    strategy: Callable[[], Strategy] | None = None
    adapt: Adapt | None = None
    digest: str = ""  # of all that code


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What all folds and arms share."""

    study: Study
    simulation: Simulation
    windows: Windows
    inputs: Array  # each subject aligned by all of their own windows
    private: tuple[np.ndarray, Examples] | None = None  # the rows that train under privacy
    homes: dict[str, str]
    patients: dict[str, Patient] = field(default_factory=dict)
    marks: dict[str, set[str]] = field(default_factory=dict)  # see `Cohort`
    losses: Sequence[Loss] = ()  # the windows that were dropped
    device: str
    runtime: str = "inprocess"
    keeps_weights: bool = False  # of the federated arm; a holdout always does
    own: Own = Own()
    site_pool: joblib.Parallel | None = None  # processes in which the sites train side by side


@dataclass(frozen=True, kw_only=True)
class Outcome:
    probabilities: np.ndarray  # (test windows, classes)
    unadapted: np.ndarray  # the same before fine-tuning to the subject, if there was any
    predictions: np.ndarray  # (rounds, test windows)
    losses: np.ndarray  # (rounds,)
    test_losses: np.ndarray  # (rounds,), the cross-entropy summed over the test windows
    chosen: np.ndarray  # for each model, the round that it is from
    unsure: np.ndarray  # (test windows,), of the people for whom the model would not vouch
    # At the level subject: whether each model was so.
    harmonised: np.ndarray
    calibrated: np.ndarray
    weights: Weights = field(default_factory=dict)  # a holdout's federated model, and its state


def subjects_in(experiment: Experiment, *indices: np.ndarray) -> list[str]:
    return np.unique(experiment.windows.subjects[np.concatenate(indices)]).tolist()
