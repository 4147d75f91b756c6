"""Combining the sites' updates. All but the mean are Flower's strategies."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import torch
from flwr.app import ArrayRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAdam, FedMedian, FedTrimmedAvg, Strategy

from models.registry import Architecture, architecture, build_model
from models.spec import ModelSpec
from models.weights import Weights, flattened, shaped_like
from study.messages import Order, Update, share_of
from study.schema import Study

_MOMENTS = ("m_t", "v_t")


def aggregate(order: Order, updates: Iterable[Update], memory: Weights) -> tuple[Weights, Weights]:
    """The next weights, and all that the strategy must remember for the round after."""
    federation = order.study.federation
    if federation.strategy == "fedadam":
        return _fedadam(order, mean_of(order, updates), memory)
    if federation.strategy in ("median", "trimmed-mean"):
        each = [update.weights for update in updates]
        # Flower rounds down, which would trim nothing of three or four sites.
        cut = max(int(federation.trim * len(each)), len(each) > 2)
        trimmed = FedTrimmedAvg(beta=(cut + 0.25) / len(each))
        return _combine(
            FedMedian() if federation.strategy == "median" else trimmed, order, each
        ), {}
    if federation.momentum:
        return _nesterov(order, mean_of(order, updates), memory)
    # FedProx differs from FedAvg only at the sites, which take its strength from the study.
    return mean_of(order, updates), {}


def mean_of(order: Order, updates: Iterable[Update]) -> Weights:
    """FedAvg as a running sum. Flower's own holds every site's model at once."""
    total, shares = torch.zeros_like(flattened(order.weights), dtype=torch.float64), 0
    for update in updates:
        share = share_of(update, order.study)
        total.add_(flattened(update.weights), alpha=share)
        shares += share
    return shaped_like(order.weights, total / shares)


def _combine(strategy: Strategy, order: Order, each: Sequence[Weights]) -> Weights:
    def reply(weights: Weights) -> Message:
        metrics = MetricRecord({"num-examples": 1})
        content = {"arrays": ArrayRecord.from_torch_state_dict(weights), "metrics": metrics}
        return Message(RecordDict(content), 0, MessageType.TRAIN)  # type: ignore[arg-type]

    arrays, _ = strategy.aggregate_train(order.round, list(map(reply, each)))
    assert arrays
    return {key: torch.tensor(array.numpy()).float() for key, array in arrays.items()}


def _fedadam(order: Order, mean: Weights, memory: Weights) -> tuple[Weights, Weights]:
    strategy = FedAdam(eta=order.study.federation.server_learning_rate)
    strategy.current_arrays = {key: value.numpy() for key, value in order.weights.items()}
    for moment in _MOMENTS if any(key.startswith("m_t/") for key in memory) else ():
        setattr(strategy, moment, {key: memory[f"{moment}/{key}"].numpy() for key in order.weights})
    stepped = _combine(strategy, order, [mean])
    return stepped | _statistics(order, mean), {
        f"{moment}/{key}": torch.tensor(value)
        for moment in _MOMENTS
        for key, value in getattr(strategy, moment).items()
    }


def _nesterov(order: Order, mean: Weights, memory: Weights) -> tuple[Weights, Weights]:
    """Sites take their steps side by side, so a federation takes few in a row. This makes up."""
    momentum, stepped, velocities = order.study.federation.momentum, {}, {}
    for key, value in mean.items():
        velocity = value - order.weights[key] + momentum * memory.get(f"velocity/{key}", 0)
        stepped[key], velocities[f"velocity/{key}"] = value + momentum * velocity, velocity
    return stepped | _statistics(order, mean), velocities


def _statistics(order: Order, mean: Weights) -> Weights:
    """Norm statistics are only averaged. Further steps could drive a variance below zero."""
    return {key: value for key, value in mean.items() if key in statistics_of(order.study)}


def statistics_of(study: Study) -> set[str]:
    """The names of the weights that are measured, and not trained."""
    return _buffers(architecture(study.model.name), study.spec)


@lru_cache(4)
def _buffers(_: Architecture, spec: ModelSpec) -> set[str]:
    """Also by the architecture, since a notebook may give its name to one network after another."""
    return set(dict(build_model(spec).named_buffers()))
