"""Combining the sites' updates, with Flower's strategies."""

from collections.abc import Collection, Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAdam, FedAvg

from models.registry import build_model
from study.schema import Study

WEIGHT = "weight"  # the metric that the coordinator adds to each reply


class BufferSafeFedAdam(FedAdam):
    """Norm statistics are averaged. Adam's steps on them would drive variances below zero."""

    def __init__(self, *, buffers: Collection[str], **options: Any) -> None:
        super().__init__(**options)
        self.buffers = buffers

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        stepped, metrics = super().aggregate_train(server_round, replies)
        averaged, _ = FedAvg.aggregate_train(self, server_round, replies)
        if stepped and averaged:
            stepped.update({key: averaged[key] for key in averaged if key in self.buffers})
        return stepped, metrics


def make_strategy(study: Study) -> FedAvg:
    options: dict[str, Any] = {
        "min_train_nodes": 1,
        "min_available_nodes": 1,
        "weighted_by_key": WEIGHT,
    }
    if study.federation.strategy == "fedadam":
        return BufferSafeFedAdam(
            buffers={name for name, _ in build_model(study.spec).named_buffers()},
            eta=study.federation.server_learning_rate,
            **options,
        )
    # FedProx differs from FedAvg only at the sites, which take its strength from the study.
    return FedAvg(**options)
