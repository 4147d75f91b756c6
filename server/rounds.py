"""The rounds of a federation, on any Flower Grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from models.errors import InputError
from models.weights import Weights, all_finite, same_shapes
from server.strategies import WEIGHT, make_strategy
from study import messages
from study.initial import initial_weights
from study.schema import Study


class RoundError(InputError):
    """A round could not be completed. Nothing of it was averaged."""


@dataclass(frozen=True, kw_only=True)
class Round:
    number: int
    weights: Weights
    loss: float  # the sites' training loss, weighted as their updates are
    site_losses: dict[str, float]


def run_rounds(grid: Grid, study: Study, *, fold: str) -> Iterator[Round]:
    nodes = _roll_call(grid)
    strategy = make_strategy(study)
    weights = initial_weights(study, fold)
    for number in range(1, study.federation.rounds + 1):
        config = messages.order_config(study, fold)
        orders = strategy.configure_train(number, messages.pack_weights(weights), config, grid)
        replies = {reply.metadata.src_node_id: reply for reply in grid.send_and_receive(orders)}
        losses = {}
        for name, node in nodes.items():
            update = _checked(replies.get(node), weights, who=f"In round {number}, {name}")
            share = update.n_windows if study.federation.weighting == "size" else 1
            replies[node].content.metric_records["metrics"][WEIGHT] = share
            losses[name] = update.loss
        arrays, metrics = strategy.aggregate_train(number, [replies[n] for n in nodes.values()])
        if not (arrays and metrics and all_finite(weights := messages.unpack_weights(arrays))):
            raise RoundError(f"Round {number} diverged. Lower federation.server_learning_rate.")
        loss = cast(float, metrics["loss"])
        yield Round(number=number, weights=weights, loss=loss, site_losses=losses)


def _roll_call(grid: Grid) -> dict[str, int]:
    """Node ids by site name, sorted: a sum of floats depends on its order, and ids are random."""
    queries = [Message(RecordDict(), node, MessageType.QUERY) for node in grid.get_node_ids()]
    nodes = {
        messages.unpack_name(reply.content): reply.metadata.src_node_id
        for reply in grid.send_and_receive(queries)
        if reply.has_content()
    }
    if not nodes or len(nodes) < len(queries):
        raise RoundError(
            f"{len(queries)} sites are connected, but they gave {len(nodes)} different names. "
            "Each site must answer, with a name of its own."
        )
    return dict(sorted(nodes.items()))


def _checked(reply: Message | None, sent: Weights, *, who: str) -> messages.Update:
    if reply is None:
        raise RoundError(f"{who} did not reply.")
    if reply.has_error() and reply.error.code == messages.Refusal.NOT_FINITE:
        raise RoundError(
            f"{who} diverged: a loss or weight is not finite. Lower training.learning_rate."
        )
    if reply.has_error():
        raise RoundError(f"{who} failed with Flower's error code {reply.error.code}.")
    update = messages.unpack_update(reply.content)
    if not same_shapes(update.weights, sent):
        raise RoundError(f"{who} sent weights that do not fit the study's model.")
    if not (all_finite(update.weights) and math.isfinite(update.loss) and update.n_windows > 0):
        raise RoundError(f"{who} sent a value that is not finite, or trained on no windows.")
    return update
