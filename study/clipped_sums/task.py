"""Classes that change within a person: the sum of everyone's own discriminant.

Aligned people need no bias. For others, the second half of the rounds finds it.
"""

import numpy as np

from study.clipped_sums.priors import (
    Arrays,
    Shapes,
    across_bands,
    across_scalp,
    generic_head,
    noise_level,
    reader_of,
    unit,
)
from study.schema import Study

_RADIUS = 3.0  # of a person's bias, under weights of length 1


def shapes(study: Study) -> tuple[Shapes, Shapes]:
    """The state is the sum of the rounds so far."""
    weight = tuple(reader_of(study.spec).classifier.weight.shape)
    sums: Shapes = {"direction": weight, "bias": weight[:1], "count": ()}
    return sums, sums


def _direction_rounds(study: Study) -> int:
    rounds = study.federation.rounds
    return -(-rounds // 2) if study.signal.alignment == "none" else rounds


def _noise(study: Study) -> float:
    return noise_level(study) / _direction_rounds(study) ** 0.5


def _smoothed(study: Study, direction: np.ndarray) -> np.ndarray:
    """Of length 1. People spend it on broad patterns, and the coordinator believes those most."""
    noise = _noise(study)
    return unit(across_scalp(study.spec, across_bands(study.spec, direction, noise / 4), noise))


def _weight(study: Study, state: Arrays) -> np.ndarray:
    direction = state["direction"] - state["direction"].mean(axis=0)
    return _smoothed(study, direction)


def contribution(study: Study, state: Arrays, number: int, x: np.ndarray, y: np.ndarray) -> Arrays:
    """From one person's features (n, n_features) and class indices (n,). One class adds nothing."""
    x = x - generic_head(study)
    if len(own := {label: x[y == label].mean(axis=0) for label in np.unique(y)}) < 2:
        return {}
    centre = np.mean(list(own.values()), axis=0)
    means = np.array([own.get(label, centre) for label in range(len(study.classes))])
    if number > _direction_rounds(study):
        bias = -(_weight(study, state) * (means + centre)).sum(axis=1) / 2
        bias -= bias.mean()
        bias /= max(float(np.linalg.norm(bias)), _RADIUS)
        return {"bias": bias * 0.5**0.5, "count": np.array(0.5**0.5)}
    scatter, noise = (x - means[y]).T @ (x - means[y]), _noise(study)
    penalty = max(1, 4 * noise) * scatter.diagonal().mean() + 1e-9
    direction = np.linalg.solve(scatter + penalty * np.eye(len(scatter)), (means - centre).T).T
    return {"direction": _smoothed(study, direction)}


def advance(study: Study, state: Arrays, number: int, total: Arrays) -> tuple[Arrays, Arrays]:
    """The classifier and the state after that round."""
    used = ("bias", "count") if number > _direction_rounds(study) else ("direction",)
    state = state | {key: state[key] + total[key] for key in used}
    weight = _weight(study, state)
    count = max(float(state["count"]), 2 * noise_level(study), 1e-9)
    bias = _RADIUS * state["bias"] / count - weight @ generic_head(study)
    return {"weight": weight, "bias": bias}, state
