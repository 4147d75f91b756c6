"""From a person's windows to one answer, and whether the model would vouch for it."""

import numpy as np
import torch
from scipy.special import softmax
from torch import nn

from client.learning.cohort_statistics import spread
from client.learning.examples import Examples
from client.learning.training import predict
from models.spec import ModelSpec
from study.diagnosis.layout import describer
from study.diagnosis.training_people import TrainingPeople
from study.schema import Signal

SHORTEST = 10  # seconds. With less, over a tenth of answers differ from the whole recording's
FEWEST_PEOPLE = 6  # to judge a recording, or to centre a site, by
# Mean squared z-scores, of which a usual person has 1. Noise shows in the powers, which are few.
_FARTHEST, _FARTHEST_POWERS = 2, 5
_DESCRIBED = 64  # windows of a person, where features are not at hand
_LEAST_PROBABILITY = 1e-37  # a softmax can round to 0


def person_logits(probabilities: np.ndarray) -> np.ndarray:
    """From one person's windows (n, n_classes) to their mean logits (n_classes,), which sum to 0.

    It is a mean, so a longer recording makes no class likelier.
    """
    logits = np.log(probabilities.clip(_LEAST_PROBABILITY), dtype=float).mean(axis=0)
    return logits - logits.mean()


def people_logits(model: nn.Module, examples: Examples) -> np.ndarray:
    """Everyone's `person_logits`, (n_people, n_classes)."""
    if examples.inputs.ndim == 2:  # a linear model's mean logits are those of the mean
        rows = predict(model, examples.person_means.astype(np.float32))[:, None]
        return np.array([person_logits(row) for row in rows])
    each = (predict(model, examples.array(rows)) for rows in examples.people.values())
    return np.array([person_logits(own) for own in each])


def site_offset(
    people: TrainingPeople, logits: np.ndarray, labels: np.ndarray | None
) -> np.ndarray:
    """What a site adds to a harmonised model's logits, (n_classes,).

    It takes off the mean of its people's `logits` (n, n_classes), less the part that their
    `labels` (n,) explain. Without labels, the classes are taken as equally frequent there.
    """
    n_classes = logits.shape[1]
    shares = np.eye(n_classes)[slice(None) if labels is None else labels].mean(axis=0)
    return shares @ np.array(people.class_logits) - logits.mean(axis=0)


def probabilities_of(logits: np.ndarray, people: TrainingPeople) -> np.ndarray:
    """From a person's logits (n_classes,) to probabilities, with what a site adds for itself."""
    scaled = logits if people.matrix is None else people.matrix @ logits
    return softmax(scaled + np.array(people.offset or 0))


def features(spec: ModelSpec, inputs: np.ndarray) -> np.ndarray:
    """From one person's model inputs (n, ...) to features (m, n_features), in order of time."""
    if inputs.ndim == 2:
        return inputs
    reader, windows = describer(spec), torch.tensor(inputs[spread(len(inputs), _DESCRIBED)])
    return reader.vectors(reader.covariances(windows)).numpy() if reader else np.empty((1, 0))


def people_features(spec: ModelSpec, examples: Examples) -> np.ndarray:
    """Everyone's mean `features`, (n_people, n_features)."""
    if examples.inputs.ndim == 2:
        return examples.person_means
    each = (features(spec, examples.array(rows)) for rows in examples.people.values())
    return np.array([own.mean(axis=0, dtype=float) for own in each])


def usable_seconds(signal: Signal, n_windows: int) -> float:
    return n_windows and signal.window + (n_windows - 1) * min(signal.step, signal.window)


def doubt(spec: ModelSpec, people: TrainingPeople, seconds: float, own: np.ndarray) -> str:
    """Why a person with the features `own` (n, n_features) cannot be judged, or nothing."""
    if seconds < SHORTEST:
        return f"too short: {seconds:g} s of usable signal, and {SHORTEST} s are needed"
    if people.count < FEWEST_PEOPLE or not (reader := describer(spec)):
        return ""
    deviations = np.array(people.spread)
    deviations = np.maximum(deviations, 0.01 * deviations.mean() + 1e-6)
    # The halves' noise cancels in their product, so that a short recording seems no stranger.
    halves = own[: -(-len(own) // 2)], own[len(own) // 2 :]
    first, second = ((half.mean(axis=0) - people.centre) / deviations for half in halves)
    usual = (people.count + 1) / (people.count - 3)  # few people understate the spread
    squares = first * second / usual
    powers = squares[reader.powers(spec.n_chans)] if hasattr(reader, "powers") else squares
    is_far = squares.mean() > _FARTHEST or powers.mean() > _FARTHEST_POWERS
    return "too unlike the training data" if is_far else ""
