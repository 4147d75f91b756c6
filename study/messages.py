"""All that travels between the coordinator and a site.

query     study                         ->  the site's name, if it will take part
train     study, fold, round, weights   ->  weights, number of windows, mean training loss
evaluate  the same, with the last model ->  scores on held-out subjects, or nothing
query.sums  a query in the study's place ->  sums over its people, as query/sums.py lays out

At the level subject, and for the private linear model, an order also holds a state and an update
sums, as diagnosis/layout.py has them. A model that is solved from those sums sends no weights.

Under differential privacy an update is only noised weights or sums. With shared noise, a gradient
takes the weights' place, as sums. Under secure aggregation, the exchanges of its protocol.py
replace `train` and `query.sums`. With either, there are no scores.

In place of any reply a site may send a `Refusal`, which is a number.
"""

import json
import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import safetensors.torch
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from pydantic import Field

from fedeeg.errors import InputError
from models.weights import Weights, all_finite, flattened, same_shapes
from study.diagnosis.layout import empty_sums, initial_state
from study.query_schema import Proposal, Query
from study.schema import Study, Table

QUERY, TRAIN, EVALUATE = "query", "train", "evaluate"
SUMS = "query.sums"
DEPLOYED_FOLD = "holdout"  # so that a deployed study draws the seeds of its simulated holdout
_MAX_WINDOWS = 10**9
_LARGEST = 1e12  # of a weight, state or sum
_LARGEST_PRIVATE = 1e4  # of a weight. Such networks keep no variances, which can be far larger


class Refusal(IntEnum):
    """Why a site sent no answer. Only the code leaves it, never an exception's text."""

    NOT_FINITE = 100  # Flower's own codes are lower
    BUNDLE = 101
    MESSAGE = 102
    UNAPPROVED = 103
    POLICY = 104
    DATA = 105
    STORAGE = 106
    FAILED = 107
    BUDGET = 108
    MASKING = 109
    OVERFLOW = 110
    COHORT = 111
    ANSWERED = 112
    REGROUPED = 113
    BASE = 114
    NETWORK = 115
    TOO_LARGE = 199  # given by the coordinator, in place of the reply


REASONS: dict[int, str] = {
    Refusal.NOT_FINITE: "diverged: a loss or weight is not finite. Lower training.learning_rate",
    Refusal.BUNDLE: "refused the app bundle: it runs another version of fedeeg",
    Refusal.MESSAGE: "refused a message that it does not know",
    Refusal.UNAPPROVED: "has not approved this study, or its approval has ended",
    Refusal.POLICY: "refused: its policy does not allow this study, or cannot be read",
    Refusal.DATA: "refused: its recordings do not fit the study, or come from too few subjects",
    Refusal.STORAGE: "cannot read or write its own records",
    Refusal.FAILED: "failed. Its own log says why",
    Refusal.BUDGET: "refused: it has sent all the updates that it approved, or has no budget left",
    Refusal.MASKING: "stopped secure aggregation at a step that it could not verify",
    Refusal.OVERFLOW: "was sent weights that have diverged. Lower the learning rate",
    Refusal.COHORT: "refused: too few people fit the query, or differ from an earlier answer",
    Refusal.ANSWERED: "refused: it has answered this query, and its folder has changed since",
    Refusal.REGROUPED: "refused: its masked sums were opened before, together with other sites",
    Refusal.BASE: "lacks the study's base. Send it that file",
    Refusal.NETWORK: "lacks that version of model.package, or the network failed there",
    Refusal.TOO_LARGE: "sent more than max_message_mb allows",
}


class RefusedError(InputError):
    """The text is for the site's own people. The code is for the coordinator."""

    def __init__(self, code: Refusal, text: str) -> None:
        super().__init__(text)
        self.code = code


class BadUpdateError(ValueError):
    """Its text completes a sentence that starts with the site's name."""


@dataclass(frozen=True, kw_only=True)
class Order:
    study: Study
    fold: str
    round: int
    weights: Weights
    state: Weights = field(default_factory=dict)

    @property
    def empty_update(self) -> "Update":
        """An update in the shape that this order asks for."""
        if self.study.shares_noise and not self.study.from_sums:
            gradient = {key: torch.zeros_like(w).double() for key, w in self.weights.items()}
            return Update(weights={}, sums=gradient)
        weights = self.weights if self.study.sends_weights else {}
        return Update(weights=weights, sums=empty_sums(self.study, self.weights))


@dataclass(frozen=True, kw_only=True)
class Update:
    weights: Weights
    sums: Weights = field(default_factory=dict)  # added up, where weights are averaged
    n_windows: int | None = None  # or people, where each counts once
    loss: float | None = None
    validation: float | None = None  # of the weights that it was sent, if the study asks


def share_of(update: Update, study: Study) -> int:
    return update.n_windows or 1 if study.federation.weighting == "size" else 1


Share = Annotated[float, Field(ge=0, le=1)]


class Scores(Table):
    """Mean balanced accuracy over a site's held-out subjects."""

    subjects: Annotated[int, Field(ge=2, le=10**6)]
    shared: Share
    spread: Annotated[float, Field(ge=0, le=1000)]  # the standard deviation of `shared`
    local: Share


def pack_bytes(content: bytes) -> ArrayRecord:
    return ArrayRecord({"bytes": Array(np.frombuffer(content, np.uint8))})


def unpack_bytes(record: ArrayRecord) -> bytes:
    return record["bytes"].numpy().tobytes()


def pack_weights(weights: Weights) -> ArrayRecord:
    """One array, because Flower makes two requests for each."""
    return pack_bytes(safetensors.torch.save(weights))


def unpack_weights(record: ArrayRecord) -> Weights:
    return dict(sorted(safetensors.torch.load(unpack_bytes(record)).items()))


def pack_name(name: str) -> RecordDict:
    return RecordDict({"site": ConfigRecord({"name": name})})


def unpack_name(content: RecordDict) -> str:
    return str(content["site"]["name"])


def pack_study(study: Proposal) -> RecordDict:
    return RecordDict({"study": ConfigRecord({"json": study.shared_json()})})


def unpack_proposal(content: RecordDict) -> Proposal:
    """Both travel in one field, so that no message can show one and be answered for the other."""
    return _parsed(str(content["study"]["json"]))


def unpack_study(content: RecordDict) -> Study:
    if not isinstance(study := unpack_proposal(content), Study):
        raise RefusedError(Refusal.MESSAGE, "This message needs a study, and holds a query.")
    return study


def unpack_query(content: RecordDict) -> Query:
    if not isinstance(query := unpack_proposal(content), Query):
        raise RefusedError(Refusal.MESSAGE, "This message needs a query, and holds a study.")
    return query


@lru_cache(maxsize=4)
def _parsed(text: str) -> Proposal:
    if "analysis" in json.loads(text):
        return Query.model_validate_json(text)
    study = Study.model_validate_json(text)
    if study.simulation or study.model.start_from:  # outside the hash, and they name paths
        raise ValueError("a site is sent no paths")
    return study


def pack_order(order: Order) -> RecordDict:
    content = pack_study(order.study)
    content["order"] = ConfigRecord({"fold": order.fold, "round": order.round})
    content["weights"] = pack_weights(order.weights)
    if order.state:
        content["state"] = pack_weights(order.state)
    return content


def unpack_order(content: RecordDict) -> Order:
    study, number = unpack_study(content), content["order"]["round"]
    if not (isinstance(number, int) and 1 <= number <= study.federation.rounds):
        raise RefusedError(Refusal.MESSAGE, "The order is for a round that the study lacks.")
    weights = unpack_weights(content.array_records["weights"])
    if not (flattened(weights).abs() < (_LARGEST_PRIVATE if study.privacy else _LARGEST)).all():
        raise RefusedError(Refusal.OVERFLOW, "The order's weights are absurd, or not numbers.")
    state, fold = _optional(content, "state"), str(content["order"]["fold"])
    if not _is_sound(state, initial_state(study, weights)):
        raise RefusedError(Refusal.MESSAGE, "The order's state does not fit the study.")
    return Order(study=study, fold=fold, round=number, weights=weights, state=state)


def _optional(content: RecordDict, name: str) -> Weights:
    return unpack_weights(content.array_records[name]) if name in content else {}


def _is_sound(values: Weights, expected: Weights) -> bool:
    doubles = all(value.dtype == torch.float64 for value in values.values())
    return (
        doubles
        and same_shapes(values, expected)
        and bool((flattened(values).abs() < _LARGEST).all())
    )


def pack_update(update: Update) -> RecordDict:
    content = RecordDict({"weights": pack_weights(update.weights)})
    if update.sums:
        content["sums"] = pack_weights(update.sums)
    if update.n_windows is not None and update.loss is not None:
        content["metrics"] = MetricRecord({"windows": update.n_windows, "loss": update.loss})
    if update.validation is not None:
        content["metrics"]["validation"] = update.validation  # type: ignore[assignment]
    return content


def unpack_update(content: RecordDict, order: Order) -> Update:
    """Raises unless it can be averaged."""
    weights = unpack_weights(content.array_records["weights"])
    sums, expected = _optional(content, "sums"), order.empty_update
    if not fits(weights, expected.weights):
        raise BadUpdateError("sent weights that do not fit the study's model")
    if not _is_sound(sums, expected.sums):
        raise BadUpdateError("sent sums that do not fit the study, or are not finite")
    if "people" in sums and not (sums["people"].min() >= 0 and sums["people"].sum() >= 1):
        raise BadUpdateError("sent an impossible number of people")
    if not all_finite(weights):
        raise BadUpdateError("sent a weight that is not finite")
    if any((w < 0).any() for key, w in weights.items() if key.endswith("running_var")):
        raise BadUpdateError("sent a negative variance")
    if order.study.privacy or order.study.from_sums:
        return Update(weights=weights, sums=sums)
    metrics: Any = content.metric_records["metrics"]
    if not math.isfinite(metrics["loss"]):
        raise BadUpdateError("sent a loss that is not finite")
    if not (isinstance(metrics["windows"], int) and 0 < metrics["windows"] <= _MAX_WINDOWS):
        raise BadUpdateError("sent an impossible number of windows")
    if not 0 <= (score := metrics.get("validation", 0)) <= 1:
        raise BadUpdateError("sent an impossible accuracy")
    score = score if "validation" in metrics and order.study.federation.validation else None
    return Update(
        weights=weights,
        sums=sums,
        n_windows=metrics["windows"],
        loss=metrics["loss"],
        validation=score,
    )


def fits(weights: Weights, model: Weights) -> bool:
    return same_shapes(weights, model) and all(w.dtype == torch.float32 for w in weights.values())


def pack_scores(scores: Scores | None) -> RecordDict:
    return RecordDict({"scores": MetricRecord(scores.model_dump() if scores else {})})


def unpack_scores(content: RecordDict) -> Scores | None:
    return Scores.model_validate(dict(content["scores"])) if content["scores"] else None
