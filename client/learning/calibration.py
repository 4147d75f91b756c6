"""Fitting a shared model to a new person. A study's tests and `predict` both do it here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from client.eeg.windows import Windows, by_subject
from client.learning.adaptation import adapt_unlabelled, fine_tune
from client.learning.alignment import CausalAligner, aligned_inputs, network_for, whitener
from client.learning.calibration_split import Split
from client.learning.examples import Examples
from client.learning.training import model_with, predict
from models.weights import Weights
from study.schema import Adaptation, Study
from study.seeds import derive_seed

# From a network, one person's unlabelled inputs and a seed to the network for that person.
Adapt = Callable[[nn.Module, np.ndarray, int], nn.Module]


@dataclass(frozen=True)
class Calibration:
    """A network, and how one person's windows are aligned for it."""

    network: nn.Module
    alignment: Tensor | CausalAligner | None = None  # a whitener, or one that follows a stream

    @property
    def whitener(self) -> Tensor | None:
        return self.alignment if isinstance(self.alignment, Tensor) else None

    def inputs(self, signals: np.ndarray) -> np.ndarray:
        """From windows (n, n_chans, n_times) in µV to the network's inputs (n, ...)."""
        if isinstance(self.alignment, CausalAligner):
            return self.alignment(signals)
        return aligned_inputs(self.network, signals, self.alignment)

    def predict(self, signals: np.ndarray) -> np.ndarray:
        """From windows (n, n_chans, n_times) in µV to probabilities (n, n_classes)."""
        return predict(self.network, self.inputs(signals))


def align(network: nn.Module, signals: np.ndarray) -> Calibration:
    """By a person's windows (n, n_chans, n_times) in µV, if the network's study aligned people."""
    aligns = network.preprocessing["alignment"] != "none"  # type: ignore[index]
    return Calibration(network, whitener(network, signals) if aligns else None)


def for_one_class(adaptation: Adaptation) -> Adaptation:
    """Self-training would invent the classes that the signal lacks."""
    return adaptation.model_copy(update={"self_training": False})


def suited(study: Study, windows: Windows, trained: np.ndarray) -> Study:
    """The study, for people like those in the `trained` rows, who may each have one class.

    `trained` holds row indices (n_trained,).
    """
    labels = windows.labels[trained]
    counts = [len(set(labels[own])) for own in by_subject(windows.subjects[trained]).values()]
    if not study.adaptation.self_training or np.median(counts) == len(study.classes):
        return study
    return study.model_copy(update={"adaptation": for_one_class(study.adaptation)})


def calibrated(study: Study, windows: Windows, split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of both parts, each (n, ...). The first part alone sets the alignment."""
    network = network_for(study)
    if study.adaptation.calibration == "causal":
        order = np.lexsort((windows.starts[split.test], windows.recordings[split.test]))
        inputs = CausalAligner(network)(windows.signals[split.test[order]])[order.argsort()]
        return inputs, inputs
    rows, places = np.unique(np.concatenate([split.train, split.test]), return_inverse=True)
    inputs = align(network, windows.signals[split.train]).inputs(windows.signals[rows])
    return inputs[places[: len(split.train)]], inputs[places[len(split.train) :]]


def before_and_after(
    study: Study,
    weights: Weights,
    windows: Windows,
    split: Split,
    *,
    labelled: bool,
    device: str,
    whole: np.ndarray | None = None,
    adapt: Adapt | None = None,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Probabilities (n, n_classes) for a subject's second part, as the first adapts the model.

    Last comes whether self-training was unsure of the subject.
    If both parts are all of the subject, `whole` may give their inputs, to save aligning again.
    `adapt` follows the study's own unlabelled methods.
    """
    calibration, tested = calibrated(study, windows, split) if whole is None else (whole, whole)
    model, first = model_with(study, weights, device), split.test[0]
    before, unsure = predict(model, tested), False
    if labelled:
        place = str(windows.recordings[first]), int(windows.starts[first])
        examples = Examples(calibration, windows.labels[split.train])
        fine_tune(model, examples, study, seed=derive_seed(study.seed, "adapt", *place))
    else:
        unsure = adapt_unlabelled(model, calibration, study.adaptation)
    if adapt:
        model = adapt(
            model, calibration, derive_seed(study.seed, "adapt", str(windows.subjects[first]))
        )
    return before, predict(model, tested), unsure
