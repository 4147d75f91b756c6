"""Combining the sites' updates, with Flower's strategies."""

from collections.abc import Sequence

import torch
from flwr.app import ArrayRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAdam, FedAvg, FedMedian, FedTrimmedAvg

from models.registry import build_model
from models.weights import Weights
from study.messages import Order, Update, share_of

_MOMENTS = ("m_t", "v_t")


def aggregate(order: Order, updates: Sequence[Update], memory: Weights) -> tuple[Weights, Weights]:
    """The next weights, and all that the strategy must remember for the round after."""
    federation = order.study.federation
    if federation.strategy == "fedadam":
        return _fedadam(order, updates, memory)
    if federation.strategy == "median":
        return _combine(FedMedian(), order, updates), {}
    if federation.strategy == "trimmed-mean":
        # Flower rounds down, which would trim nothing of three or four sites.
        cut = max(int(federation.trim * len(updates)), len(updates) > 2)
        share = (cut + 0.25) / len(updates)
        return _combine(FedTrimmedAvg(beta=share), order, updates), {}
    # FedProx differs from FedAvg only at the sites, which take its strength from the study.
    return _combine(FedAvg(), order, updates), {}


def _combine(strategy: FedAvg, order: Order, updates: Sequence[Update]) -> Weights:
    def reply(update: Update) -> Message:
        arrays = ArrayRecord.from_torch_state_dict(update.weights)
        metrics = MetricRecord({strategy.weighted_by_key: share_of(update, order.study)})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), 0, MessageType.TRAIN)

    arrays, _ = strategy.aggregate_train(order.round, map(reply, updates))
    return {key: torch.tensor(array.numpy()).float() for key, array in (arrays or {}).items()}


def _fedadam(order: Order, updates: Sequence[Update], memory: Weights) -> tuple[Weights, Weights]:
    strategy = FedAdam(eta=order.study.federation.server_learning_rate)
    strategy.current_arrays = {key: value.numpy() for key, value in order.weights.items()}
    for moment in _MOMENTS if memory else ():
        setattr(strategy, moment, {key: memory[f"{moment}/{key}"].numpy() for key in order.weights})
    stepped = _combine(strategy, order, updates)
    # Norm statistics are averaged. Adam's steps on them would drive variances below zero.
    buffers = dict(build_model(order.study.spec).named_buffers())
    averaged = {k: v for k, v in _combine(FedAvg(), order, updates).items() if k in buffers}
    return stepped | averaged, {
        f"{moment}/{key}": torch.tensor(value)
        for moment in _MOMENTS
        for key, value in getattr(strategy, moment).items()
    }
