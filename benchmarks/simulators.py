"""One 24-site study in one simulator, as a process to be timed from its start to its end.

All use our preprocessing, every core, the same batches' sizes and Adam. The others train the plain
network, in the way that their own examples do.
"""

import logging
import math
import sys
import tempfile
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from torch.nn.functional import cross_entropy

from benchmarks.federation import prepared
from benchmarks.plain import PlainCNN3D
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold
from sim.execution.workers import run_tasks

Rows = dict[str, np.ndarray]


def ours(experiment: Experiment, rows: Rows, folder: Path) -> None:
    task = Fold(name="all", train=rows, test=np.arange(2)), "federated"
    list(run_tasks(experiment, [task], jobs=joblib.cpu_count(), board=folder))  # type: ignore[list-item]


def flower(experiment: Experiment, rows: Rows, folder: Path) -> None:
    from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
    from flwr.clientapp import ClientApp
    from flwr.serverapp import Grid, ServerApp
    from flwr.serverapp.strategy import FedAvg
    from flwr.simulation import run_simulation

    study, client, server = experiment.study, ClientApp(), ServerApp()
    spec, size, rounds = study.spec, study.training.batch_size, study.federation.rounds
    for number, own in enumerate(rows.values()):
        np.savez(folder / f"{number}", x=experiment.inputs[own], y=experiment.windows.labels[own])

    @client.train()
    def train(message: Message, context: Context) -> Message:
        with np.load(folder / f"{context.node_config['partition-id']}.npz") as arrays:
            x, y = torch.from_numpy(arrays["x"]), torch.from_numpy(arrays["y"])
        model = PlainCNN3D(spec)
        model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
        optimizer = torch.optim.Adam(model.parameters(), 1e-3, fused=True)
        for batch in torch.randperm(len(y)).tensor_split(math.ceil(len(y) / size)):
            optimizer.zero_grad()
            cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
        metrics = MetricRecord({"num-examples": len(y), "sites": 1})
        content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
        return Message(content, reply_to=message)

    trained: list[int] = []

    def count(replies: list[RecordDict], _: str) -> MetricRecord:
        trained.append(len(replies))
        return MetricRecord()

    @server.main()
    def main(grid: Grid, context: Context) -> None:
        FedAvg(
            fraction_evaluate=0,
            min_train_nodes=len(rows),
            min_available_nodes=len(rows),
            train_metrics_aggr_fn=count,
        ).start(grid, ArrayRecord(PlainCNN3D(spec).state_dict()), rounds)

    logging.getLogger("flwr").setLevel(logging.ERROR)
    resources: Any = {
        "client_resources": {"num_cpus": 1, "num_gpus": 0},
        "init_args": {"num_cpus": joblib.cpu_count()},
    }
    run_simulation(server, client, len(rows), backend_config=resources)
    if trained != [len(rows)] * rounds:  # Flower carries on when its clients fail
        raise RuntimeError(f"Flower's rounds had these numbers of sites: {trained}")


def pfl(experiment: Experiment, rows: Rows, folder: Path) -> None:
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.data import FederatedDataset, get_user_sampler
    from pfl.data.dataset import Dataset
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.metrics import Weighted
    from pfl.model.pytorch import PyTorchModel

    class Network(PlainCNN3D):
        def loss(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
            return cross_entropy(self.train()(x), y.long())

        def metrics(self, x: torch.Tensor, y: torch.Tensor, **_: object) -> dict:
            return {"windows": Weighted(len(y), 1)}  # so that it pays for no evaluation

    def site(name: str) -> Dataset:
        own = np.random.default_rng().permutation(rows[name])
        return Dataset([experiment.inputs[own], experiment.windows.labels[own]])

    study, network = experiment.study, Network(experiment.study.spec)
    rounds, size = study.federation.rounds, study.training.batch_size
    sites = FederatedDataset(site, get_user_sampler("minimize_reuse", list(rows)))
    FederatedAveraging().run(
        NNAlgorithmParams(rounds, rounds + 1, train_cohort_size=len(rows), val_cohort_size=0),
        SimulatedBackend(sites, sites),
        PyTorchModel(network, torch.optim.Adam, torch.optim.SGD(network.parameters(), 1.0)),
        NNTrainHyperParams(local_learning_rate=1e-3, local_num_epochs=1, local_batch_size=size),
        NNEvalHyperParams(local_batch_size=None),
    )


if __name__ == "__main__":
    simulator = {"ours": ours, "flower": flower, "pfl": pfl}[sys.argv[1]]
    with tempfile.TemporaryDirectory() as scratch:
        simulator(*prepared(sys.argv[3], sites=24, rounds=int(sys.argv[2])), Path(scratch))
