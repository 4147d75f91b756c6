"""All that travels between the coordinator and a site.

query   nothing                       ->  the site's name
train   study, fold, round, weights   ->  weights, number of windows, mean training loss
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import cast

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from models.weights import Weights
from study.schema import Study


class Refusal(IntEnum):
    """Why a site sent no update. Only the code leaves it, never an exception's text."""

    NOT_FINITE = 100  # Flower's own codes are lower


@dataclass(frozen=True, kw_only=True)
class Order:
    study: Study
    fold: str
    round: int
    weights: Weights


@dataclass(frozen=True, kw_only=True)
class Update:
    weights: Weights
    n_windows: int
    loss: float


def pack_weights(weights: Weights) -> ArrayRecord:
    return ArrayRecord.from_torch_state_dict(weights)


def unpack_weights(arrays: ArrayRecord) -> Weights:
    return {key: value.float() for key, value in arrays.to_torch_state_dict().items()}


def pack_name(name: str) -> RecordDict:
    return RecordDict({"site": ConfigRecord({"name": name})})


def unpack_name(content: RecordDict) -> str:
    return str(content["site"]["name"])


def order_config(study: Study, fold: str) -> ConfigRecord:
    """Flower's strategy adds the round and the weights to make an order."""
    return ConfigRecord({"study": study.shared_json(), "fold": fold})


def unpack_order(content: RecordDict) -> Order:
    config = content.config_records["config"]
    return Order(
        study=Study.model_validate_json(str(config["study"])),
        fold=str(config["fold"]),
        round=cast(int, config["server-round"]),
        weights=unpack_weights(content.array_records["arrays"]),
    )


def pack_update(update: Update) -> RecordDict:
    metrics = MetricRecord({"num-examples": update.n_windows, "loss": update.loss})
    return RecordDict({"arrays": pack_weights(update.weights), "metrics": metrics})


def unpack_update(content: RecordDict) -> Update:
    metrics = content.metric_records["metrics"]
    return Update(
        weights=unpack_weights(content.array_records["arrays"]),
        n_windows=cast(int, metrics["num-examples"]),
        loss=cast(float, metrics["loss"]),
    )
