"""From a round's total of the sites' sums to the next model and state."""

from collections.abc import Iterable

import torch
from torch import Tensor

from models.weights import Weights, prefixed, under
from study.clipped_sums import method_of
from study.diagnosis import ridge
from study.diagnosis.calibration import discriminant
from study.schema import Study

STATE = "people"  # the prefix of the state, within a round's memory
_HEAD = ("classifier.weight", "classifier.bias")
_NEVER = -50.0  # the logit of a class that nobody had


def added(parts: Iterable[Weights]) -> Weights:
    total: Weights = {}
    for part in parts:
        total = {key: total.get(key, 0) + value for key, value in part.items()}
    return total


def advance(
    study: Study, number: int, state: Weights, weights: Weights, sums: Weights
) -> tuple[Weights, Weights]:
    """After round `number`. `weights` are those that the sites trained, if they train any."""
    if not state:
        return weights, state
    if study.from_clipped_sums:
        return _from_clipped_sums(study, number, state, sums)
    state = state | {"people": sums["people"]} | prefixed("tally", under("tally", sums))
    total, square = sums["features"] / sums["people"].sum()
    state |= {"centre": total, "spread": (square - total**2).clamp(min=0).sqrt()}
    # The folds' networks each have a threshold of their own, which says nothing of the model's.
    found = discriminant(sums["held_out"].numpy(), shifts=study.from_sums)
    if found and _HEAD[0] in weights:  # a user's network may have no layer that could take it
        state["matrix"], state["class_logits"] = map(torch.tensor, found)
    if study.from_sums:
        if number == 1:
            state["harmonised"] = _harmonises(study, sums)
        state |= ridge.step(state, sums, study.training.weight_decay)
        weights = {f"classifier.{key}": state[key][0].float() for key in ("weight", "bias")}
        if number <= study.federation.rounds // 3:  # a site that came late may be the odd one
            state["harmonised"] = _harmonises(study, sums)
    for fold, people in enumerate(sums.get("fold_people", ()), 1):
        means = {key: value / people for key, value in under(f"fold-{fold}", sums).items()}
        state |= prefixed(f"fold-{fold}", means) if people > 0.5 else {}
    if state["matrix"].any() and number == study.federation.rounds:
        head = {key: _mixed(state["matrix"], weights[key]) for key in _HEAD if key in weights}
        if "classifier.bias" in head:
            head["classifier.bias"] += state["class_logits"].mean(dim=0)
        weights = weights | {key: value.float() for key, value in head.items()}
    if study.from_sums:
        weights["classifier.bias"] = weights["classifier.bias"].where(sums["people"] > 0.5, _NEVER)
    return weights, state


def _mixed(matrix: Tensor, weight: Tensor) -> Tensor:
    """Of a layer's outputs, be it a convolution: (n_classes, n_classes) on (n_classes, ...)."""
    rows = weight.double().flatten(1) if weight.ndim > 2 else weight.double()
    return (matrix @ rows).view(weight.shape)


def _harmonises(study: Study, sums: Weights) -> Tensor:
    wanted = study.federation.harmonise
    chosen = wanted == "always" or (wanted == "auto" and ridge.sites_differ(sums))
    return torch.tensor(chosen, dtype=torch.float64)


def _from_clipped_sums(
    study: Study, number: int, state: Weights, sums: Weights
) -> tuple[Weights, Weights]:
    before, total = ({key: value.numpy() for key, value in own.items()} for own in (state, sums))
    head, after = method_of(study).advance(study, before, number, total)
    weights = {f"classifier.{key}": torch.tensor(value).float() for key, value in head.items()}
    return weights, {key: torch.tensor(value) for key, value in after.items()}
