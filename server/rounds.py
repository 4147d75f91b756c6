"""The rounds of a federation."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from models.weights import Weights, all_finite, flattened, prefixed, shaped_like, under
from server.client_manager import ClientManager, RoundError, TooFewError
from server.own_strategy.relay import Relay
from server.secure_aggregation import secure_mean
from server.strategies import aggregate
from study import messages
from study.diagnosis.fit import STATE, added, advance
from study.diagnosis.layout import initial_state
from study.global_model import initial_weights
from study.model_selection import select_weights
from study.privacy.descent import descent
from study.schema import Study


@dataclass(frozen=True, kw_only=True)
class Round:
    """All that the next round depends on."""

    number: int
    weights: Weights
    loss: float | None = None  # the sites' training loss, weighted as their updates are
    site_losses: dict[str, float | None] = field(default_factory=dict)  # of all who took part
    memory: Weights = field(default_factory=dict)  # the strategy's, and the state

    @property
    def state(self) -> Weights:
        return under(STATE, self.memory)

    def order(self, study: Study, fold: str, number: int) -> messages.Order:
        """Sends this round's result out for that one."""
        state = self.state or initial_state(study, self.weights)
        return messages.Order(
            study=study, fold=fold, round=number, weights=self.weights, state=state
        )


def run_rounds(
    sites: ClientManager[Study],
    *,
    fold: str,
    after: Round | None = None,
    own: Relay | None = None,
) -> Iterator[Round]:
    study = sites.study
    last = after or Round(number=0, weights=initial_weights(study, fold))
    while last.number < study.federation.rounds:
        order = last.order(study, fold, last.number + 1)
        try:
            last = _run_round(sites, order, last.memory, own)
        except TooFewError as error:
            if not (study.privacy and last.number and sites.exhausted):
                sites.postpone(error)
                continue
            # An earlier round was drawn twice, as shared noise must be, and used up this one.
            last = replace(last, number=order.round, site_losses={})
        yield last


def _run_round(
    sites: ClientManager, order: messages.Order, memory: Weights, own: Relay | None
) -> Round:
    sampled = own.sample(order) if own else None
    losses: dict[str, float | None] = {}
    summaries: list[messages.Update] = []
    sums: Weights = {}

    def noted(update: messages.Update) -> messages.Update:
        sums.update(added([sums, update.sums]))
        summaries.append(replace(update, weights={}, sums={}))
        return update

    def updates() -> Iterator[messages.Update]:
        if order.study.federation.secure_aggregation:
            mean, names = secure_mean(sites, order)
            losses.update(dict.fromkeys(names))
            yield _stepped(order, noted(mean))
            return
        orders = dict.fromkeys(sampled or sites.present(order.round), messages.pack_order(order))
        read = partial(messages.unpack_update, order=order)
        for name, update in sites.answers(messages.TRAIN, orders, read):
            losses[name] = update.loss
            yield noted(update)
        sites.require(len(losses))

    if order.study.from_sums:
        deque(updates(), maxlen=0)
        weights, remembered = order.weights, Weights()
    else:
        weights, remembered = (own.combine if own else aggregate)(order, updates(), memory)
    scores = [update.validation for update in summaries if update.validation is not None]
    score = float(np.mean(scores)) if scores else None
    weights, memory = select_weights(
        order.study.federation, order.round, order.weights, score, weights, memory
    )
    _require_every_class(order, sums)
    weights, state = advance(order.study, order.round, order.state, weights, sums)
    memory |= remembered | prefixed(STATE, state)
    if not (all_finite(weights) and all_finite(memory)):
        key = "momentum" if order.study.federation.momentum else "server_learning_rate"
        raise RoundError(f"Round {order.round} diverged. Lower federation.{key}.")
    shares = np.array([messages.share_of(update, order.study) for update in summaries])
    loss = float(shares / shares.sum() @ [update.loss or 0 for update in summaries])
    return Round(
        number=order.round,
        weights=weights,
        loss=None if order.study.privacy or order.study.from_sums else loss,
        site_losses=losses,
        memory=memory,
    )


def _stepped(order: messages.Order, total: messages.Update) -> messages.Update:
    """Under shared noise the sites' gradients are summed first, and the step is taken here."""
    if not (privacy := order.study.privacy) or order.study.from_sums or total.weights:
        return total
    step = descent(flattened(total.sums).float(), privacy.learning_rate)
    return replace(total, weights=shaped_like(order.weights, flattened(order.weights) - step))


def _require_every_class(order: messages.Order, sums: Weights) -> None:
    for name, count in zip(order.study.classes, sums.get("people", ()), strict=False):
        if count < 1.5:
            raise TooFewError(
                f"the sites in it have {'one person' if count > 0.5 else 'nobody'} of the class "
                f"{name!r}, and a class needs two people or more",
                lasting=True,
            )
