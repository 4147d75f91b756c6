"""Between a study's rounds and a Flower strategy, which sees the messages that it expects."""

import time
from collections.abc import Iterable
from typing import Any, NoReturn

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.serverapp.strategy import Strategy

from fedeeg.errors import InputError, abridge, own_code
from models.weights import Weights, all_finite, flattened, same_shapes
from server.client_manager import ClientManager
from server.own_strategy import rules
from server.strategies import mean_of, statistics_of
from study.messages import Order, Update, share_of
from study.seeds import derive_seed, seeded

_ROUND, _PULL = "server-round", "proximal-mu"  # Flower's names
_NAP, _MOST_NAPS = 0.9, 3  # Flower sleeps a second between looks for more nodes


class Relay:
    """For one federation. Each round calls `sample`, and then `combine`."""

    def __init__(self, strategy: Strategy, sites: ClientManager) -> None:
        self._strategy, self._sites, self._name = strategy, sites, rules.name_of(strategy)
        self._asked: list[Message] = []
        self._statistics = statistics_of(sites.study)
        self._hidden = self._statistics if rules.takes_steps(strategy) else set()
        rules.mend(strategy)

    def sample(self, order: Order) -> list[str]:
        """The sites that the strategy asks to train."""
        nodes = {self._sites.nodes[name]: name for name in self._sites.present(order.round)}
        rules.require_nodes(self._strategy, len(nodes))
        arrays, grid = self._arrays(order, order.weights), _Nodes(list(nodes))
        with self._calling("configure_train"), seeded(_seed(order, "sample")):
            sent = list(self._strategy.configure_train(order.round, arrays, ConfigRecord(), grid))  # type: ignore[arg-type]
            asked = {message.metadata.dst_node_id: message for message in sent}
            if len(asked) < len(sent) or asked.keys() - nodes.keys():
                self._refuse("must send each node of the grid one message at most")
            for message in sent:
                self._require_plain(message, order)
        rules.require_round(self._strategy, order.study, len(asked), len(nodes))
        self._asked = [asked[node] for node in nodes if node in asked]
        return [name for node, name in nodes.items() if node in asked]

    def combine(
        self, order: Order, updates: Iterable[Update], _: Weights
    ) -> tuple[Weights, Weights]:
        each = list(updates)  # under masking there is one, which is the mean
        replies = [self._reply(order, *pair) for pair in zip(each, self._asked, strict=False)]
        with self._calling("aggregate_train"), seeded(_seed(order, "combine")):
            answer = self._strategy.aggregate_train(order.round, replies)
            if not (isinstance(answer, tuple) and isinstance(answer[0], ArrayRecord)):
                self._refuse(
                    f"gave no weights in round {order.round}. Its aggregate_train must return an "
                    "ArrayRecord, and a MetricRecord or None"
                )
            weights = _weights(answer[0])
        if not same_shapes(weights, shown := self._shown(order, order.weights)):
            self._refuse(
                f"must return the arrays that it was given, in their shapes: {abridge(shown, 6)}"
            )
        if not all_finite(weights):
            self._refuse(f"gave weights that are not finite in round {order.round}. Lower its rate")
        mean = mean_of(order, each) if self._statistics else {}
        for key in self._statistics & mean.keys():
            # One that was stepped past all the sites' values describes no data.
            known = torch.stack([order.weights[key], *(update.weights[key] for update in each)])
            own = weights.get(key, mean[key])
            weights[key] = own.where((known.amin(0) <= own) & (own <= known.amax(0)), mean[key])
        return {key: weights[key].to(old.dtype) for key, old in order.weights.items()}, {}

    def _calling(self, method: str) -> Any:
        return own_code(f"The {method} of {self._name}")

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self._name} {reason}.")

    def _shown(self, order: Order, weights: Weights) -> Weights:
        """Always in one order, since some strategies pair arrays by their places."""
        return {key: weights[key] for key in order.weights if key not in self._hidden}

    def _arrays(self, order: Order, weights: Weights) -> ArrayRecord:
        dtype = torch.float64 if rules.measures_distances(self._strategy) else torch.float32
        shown = self._shown(order, weights)
        return ArrayRecord.from_torch_state_dict({key: w.to(dtype) for key, w in shown.items()})

    def _require_plain(self, message: Message, order: Order) -> None:
        """A site does what the study says, so it would pass over any other request in silence."""
        content, federation = message.content, order.study.federation
        shared, sent = self._shown(order, order.weights), list(content.array_records.values())
        own = _weights(sent[0]) if len(sent) == 1 else {}
        if message.metadata.message_type != MessageType.TRAIN or not (
            same_shapes(own, shared) and flattened(own).equal(flattened(shared).float())
        ):
            self._refuse(
                "must ask the sites to train the arrays that it was given, and no others. For a "
                "model of each site's own, use federation.personal"
            )
        config = {k: v for record in content.config_records.values() for k, v in record.items()}
        pull = federation.proximal_mu * (federation.strategy == "fedprox")
        if (wanted := config.pop(_PULL, pull)) != pull:
            self._refuse(
                f"asks for a {_PULL} of {wanted!r}, and sites keep the study's in every round. "
                f"Give federation={{'strategy': 'fedprox', 'proximal_mu': {wanted!r}}} as well"
            )
        if unread := sorted(config.keys() - {_ROUND}):
            self._refuse(
                f"sends the sites {abridge(map(repr, unread))}, which they do not read. They train "
                "as the study says, so set that in training={...}"
            )

    def _reply(self, order: Order, update: Update, asked: Message) -> Message:
        share, known = share_of(update, order.study), rules.layers(self._strategy)
        sizes = {"num-examples", *(getattr(one, "weighted_by_key", None) for one in known)}
        losses = {"train_loss", *(getattr(one, "train_loss_key", None) for one in known)}
        metrics: dict[str, Any] = dict.fromkeys(sorted(filter(None, sizes)), share)
        if update.loss is not None:
            metrics |= dict.fromkeys(sorted(filter(None, losses)), update.loss)
        name = next(iter(asked.content.array_records))
        content = {name: self._arrays(order, update.weights), "metrics": MetricRecord(metrics)}
        return Message(RecordDict(content), reply_to=asked)  # type: ignore[arg-type]


class _Nodes:
    """All that a strategy gets of the Grid. No more nodes will come, however long it waits."""

    def __init__(self, nodes: list[int]) -> None:
        self._nodes, self._naps, self._last = nodes, 0, time.monotonic()

    def get_node_ids(self) -> list[int]:
        self._naps += time.monotonic() - self._last > _NAP
        self._last = time.monotonic()
        if self._naps > _MOST_NAPS:
            raise InputError(
                f"The strategy would wait for more nodes than the {len(self._nodes)} sites that "
                "train. Let it ask for fewer, or add sites."
            )
        return list(self._nodes)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a strategy can only call get_node_ids on this grid, and not {name}")


def _seed(order: Order, step: str) -> int:
    return derive_seed(order.study.seed, order.fold, "strategy", step, order.round)


def _weights(arrays: ArrayRecord) -> Weights:
    return {key: torch.tensor(array.numpy()).float() for key, array in arrays.items()}
