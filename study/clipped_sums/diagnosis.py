"""One class a person: gradient descent on a smoothed hinge loss. The first round counts people."""

import numpy as np

from study.clipped_sums.priors import (
    Arrays,
    Shapes,
    across_bands,
    generic_head,
    noise_level,
    reader_of,
    unit,
)
from study.schema import Study

_POWER, _LAG = 0.25, 1.5  # what the powers and the imaginary parts weigh, beside the real ones
_MOMENTUM = 0.5


def shapes(study: Study) -> tuple[Shapes, Shapes]:
    """Of the state, and of the sum."""
    weight = tuple(reader_of(study.spec).classifier.weight.shape)
    state: Shapes = {"weight": weight, "velocity": weight, "counts": weight[:1]}
    return state, {"gradient": weight, "counts": weight[:1]}


def _scaled(study: Study, x: np.ndarray) -> np.ndarray:
    """Symmetric, so weights (..., n_features) on scaled features are scaled for plain ones."""
    n_chans, reader = study.spec.n_chans, reader_of(study.spec)
    is_real = np.arange(x.shape[-1]) % n_chans**2 < n_chans * (n_chans + 1) // 2
    real = x * np.where(reader.powers(n_chans), _POWER, 1)
    return np.where(is_real, real, _LAG * across_bands(study.spec, x, 1))


def _is_counting(study: Study, number: int) -> bool:
    return number == 1 and study.federation.rounds > 1


def contribution(study: Study, state: Arrays, number: int, x: np.ndarray, y: np.ndarray) -> Arrays:
    """From one person's features (n, n_features) and class indices (n,), which are all the same."""
    n_classes, label, counts = len(study.classes), y[0], state["counts"].clip(1)
    if _is_counting(study, number):
        return {"counts": np.eye(n_classes)[label]}
    person = unit(_scaled(study, x.mean(axis=0) - generic_head(study)))
    scores = state["weight"] @ person
    pull = -np.clip(2 - 2**0.5 * (scores[label] - scores), 0, 1)
    pull[label] -= pull.sum()
    share = counts.min() / counts[label] / (n_classes * (n_classes - 1)) ** 0.5
    return {"gradient": share * np.outer(pull, person)}


def advance(study: Study, state: Arrays, number: int, total: Arrays) -> tuple[Arrays, Arrays]:
    """The classifier and the state after that round."""
    noise = noise_level(study)
    if _is_counting(study, number):
        state = state | {"counts": _evened(total["counts"], noise)}
    else:
        people = len(study.classes) * state["counts"].clip(1).min()
        # More people or less noise allow longer steps, which come nearer to the plain model.
        step = min(3, (people / max(noise, 1e-9)) ** 0.5 / 3) / people
        velocity = _MOMENTUM * state["velocity"] + total["gradient"]
        state = state | {"velocity": velocity, "weight": state["weight"] + step * velocity}
    weight = _scaled(study, state["weight"] - state["weight"].mean(axis=0))
    return {"weight": weight, "bias": -weight @ generic_head(study)}, state


def _evened(counts: np.ndarray, noise: float) -> np.ndarray:
    """Without the differences between the classes' counts (n_classes,) that noise explains."""
    apart = counts - counts.mean()
    kept = max(0, 1 - (len(counts) + 1) * noise**2 / max(apart @ apart, 1e-12))
    return np.maximum(counts.mean() + kept * apart, noise)
