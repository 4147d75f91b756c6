"""Which weights a study ends with: the last round's, a mean of the last few, or the best one's."""

import torch

from models.weights import Weights
from study.schema import Federation

_WEIGHTS, _SCORE, _ROUND = "choice/weights/", "choice/score", "choice/round"


def select_weights(
    federation: Federation,
    number: int,
    before: Weights,
    score: float | None,
    after: Weights,
    memory: Weights,
) -> tuple[Weights, Weights]:
    """A round's resulting weights, and what to remember. `score` is that of `before`."""
    memory = {key: value for key, value in memory.items() if key.startswith("choice/")}
    count = number - max(federation.rounds - federation.average, 0)
    if federation.average > 1 and count > 0:
        mean = {key: memory.get(_WEIGHTS + key, value) for key, value in after.items()}
        memory = {_WEIGHTS + k: torch.lerp(mean[k], value, 1 / count) for k, value in after.items()}
    elif score is not None and number > 1 and score >= float(memory.get(_SCORE, 0)):
        memory = {_WEIGHTS + key: value.clone() for key, value in before.items()}
        memory |= {
            _SCORE: torch.tensor(score, dtype=torch.float64),
            _ROUND: torch.tensor(number - 1),
        }
    if number == federation.rounds and memory:
        return {key: memory[_WEIGHTS + key].clone() for key in after}, memory
    return after, memory


def chosen_round(memory: Weights, last: int) -> int:
    return int(memory.get(_ROUND, last))
