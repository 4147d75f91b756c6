"""XGBoost with the paper's settings: in one place, or passed from site to site through Flower."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xgboost
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedXgbCyclic
from sklearn.utils.class_weight import compute_sample_weight

from sim.grid import InProcessGrid
from study.seeds import derive_seed

Labelled = tuple[np.ndarray, np.ndarray]  # features of shape (samples, width), and labels


@dataclass(frozen=True, kw_only=True)
class Boosting:
    n_classes: int
    rounds: int
    bins: int
    seed: int

    def pooled(self, data: Labelled) -> xgboost.Booster:
        return xgboost.train(self._parameters(0), _matrix(data), self.rounds)

    def federated(self, sites: Sequence[Labelled]) -> xgboost.Booster:
        """Each site in turn adds one round of trees. Only trees travel.

        Flower's other strategy, bagging, keeps one tree of a round, and so only the first class.
        """
        if len(sites) == 1:  # the strategy would wait for a second
            return self.pooled(sites[0])
        app, finished = ServerApp(), []

        @app.main()
        def main(grid: Grid, context: Context) -> None:
            strategy = FedXgbCyclic()
            # Left alone, it would draw the order from the global random state.
            strategy.registered_nodes = {node: n for n, node in enumerate(grid.get_node_ids(), 1)}
            finished.append(strategy.start(grid, _packed(b""), self.rounds).arrays)

        InProcessGrid([self._site(data) for data in sites]).serve(app)
        return xgboost.Booster({"nthread": 1}, model_file=_unpacked(finished[0]))

    def _site(self, data: Labelled) -> ClientApp:
        app, matrix = ClientApp(), _matrix(data)

        @app.train()
        def train(message: Message, context: Context) -> Message:
            so_far = _unpacked(message.content.array_records["arrays"])
            number = message.content.config_records["config"]["server-round"]
            booster = xgboost.train(self._parameters(number), matrix, 1, xgb_model=so_far or None)
            count = MetricRecord({"num-examples": matrix.num_row()})
            reply = RecordDict({"arrays": _packed(booster.save_raw()), "metrics": count})
            return Message(reply, reply_to=message)

        @app.evaluate()
        def evaluate(message: Message, context: Context) -> Message:
            """The strategy insists on asking. Test subjects are scored afterwards."""
            count = MetricRecord({"num-examples": matrix.num_row()})
            return Message(RecordDict({"metrics": count}), reply_to=message)

        return app

    def _parameters(self, number: object) -> dict[str, object]:
        return {
            "objective": "multi:softprob",
            "num_class": self.n_classes,
            "eta": 0.7,
            "gamma": 0,
            "max_depth": 6,
            "subsample": 0.9,
            "max_bin": self.bins,
            "base_score": 0.5,  # else the first site's class shares would set it
            "nthread": 1,
            "seed": derive_seed(self.seed, str(number)) % 2**31,
        }


def _matrix(data: Labelled) -> xgboost.DMatrix:
    features, labels = data
    weights = compute_sample_weight("balanced", labels)
    return xgboost.DMatrix(features, labels, weight=weights, nthread=1)


def _packed(model: bytes | bytearray) -> ArrayRecord:
    return ArrayRecord([np.frombuffer(model, dtype=np.uint8)])


def _unpacked(record: ArrayRecord) -> bytearray:
    return bytearray(record["0"].numpy().tobytes())
