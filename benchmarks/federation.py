"""Whole federations of the 3D CNN: beside a bare loop, and beside other simulators."""

import importlib.util
import itertools
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.stats import ttest_rel
from torch.nn.functional import cross_entropy

from benchmarks.plain import PlainCNN3D
from benchmarks.timing import seconds, whole_process
from client.federation.app import Site, client_app
from client.learning.examples import Examples
from client.learning.training import make_optimizer, predict, train_round
from models.registry import build_model
from models.weights import set_weights
from server.app import server_app
from sim.evaluation.experiment import Experiment
from sim.grid import InProcessGrid
from sim.run import prepare
from sim.studies import load_study
from study.global_model import initial_weights
from study.messages import Order, Update


def prepared(data: str | None, sites: int, rounds: int) -> tuple[Experiment, dict[str, np.ndarray]]:
    """The study, and each site's rows. Everybody trains."""
    source = {"dataset": "eegmat", "data": data} if data else {"dataset": "synthetic"}
    tables = {"model": {"name": "cnn3d"}, "federation": {"rounds": rounds}}
    study = load_study(None, tables | {"simulation": source | {"sites": sites}}, tuned=False)
    experiment, _, members = prepare(study, device="cpu")
    subjects = experiment.windows.subjects
    return experiment, {
        site: np.flatnonzero(np.isin(subjects, who)) for site, who in members.items()
    }


def sim_overhead(data: str | None) -> dict[str, float]:
    """The bare loop does a site's steps right after the site, so that drift hits both alike."""
    experiment, rows = prepared(data, sites=4, rounds=4)
    study, everything = experiment.study, Examples(experiment.inputs, experiment.windows.labels)
    model, bare = build_model(study.spec), list[float]()
    optimizer = make_optimizer(model, study.training)
    x, y = torch.from_numpy(experiment.inputs[:]), torch.from_numpy(everything.labels)

    def loop(own: np.ndarray) -> None:
        order = torch.from_numpy(own)[torch.randperm(len(own))]
        for batch in order.tensor_split(math.ceil(len(own) / study.training.batch_size)):
            optimizer.zero_grad()
            cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()

    def site(name: str, own: np.ndarray) -> Site:
        def then_bare(order: Order, train: Callable[[], Update]) -> Update:
            update = train()
            bare.append(seconds(lambda: loop(own)))
            return update

        return Site(name=name, examples=lambda _: everything.take(own), release=then_bare)

    loop(next(iter(rows.values())))  # warms both up
    grid = InProcessGrid([client_app(site(*item)) for item in rows.items()])
    ours = seconds(lambda: grid.serve(server_app(study, fold="", on_round=lambda _: None))) - sum(
        bare
    )
    return {"ratio": ours / sum(bare), "ours": ours, "bare": sum(bare)}


def same_accuracy(data: str | None, epochs: int = 4, seeds: int = 5) -> dict[str, float]:
    """Both forms of the network, from the same weights through the same batches, in three folds."""
    experiment, groups = prepared(data, sites=3, rounds=1)
    study, everything = experiment.study, Examples(experiment.inputs, experiment.windows.labels)
    training = study.training.model_copy(update={"local_epochs": epochs})
    builds: dict[str, Callable] = {"ours": build_model, "plain": PlainCNN3D}
    right = {name: np.empty((seeds, len(everything)), bool) for name in builds}
    for seed, (fold, tested), name in itertools.product(range(seeds), groups.items(), builds):
        others = everything.take(np.setdiff1d(np.arange(len(everything)), tested))
        set_weights(model := builds[name](study.spec), initial_weights(study, f"{fold} {seed}"))
        train_round(model, None, others, training, round=1, seed=seed)
        found = predict(model, everything.array(tested)).argmax(axis=1)
        right[name][seed, tested] = found == everything.labels[tested]
    ours, plain = (own.mean(axis=1) for own in right.values())
    low, high = ttest_rel(ours, plain).confidence_interval()
    return {
        "ours": ours.mean(),
        "plain": plain.mean(),
        "difference from": low,
        "to": high,
        "deviation between seeds": np.std([ours, plain], axis=1, ddof=1).mean(),
    }


def missing(simulator: str) -> str | None:
    package = {"flower": "ray", "pfl": "pfl"}[simulator]
    if importlib.util.find_spec(package) is None:
        return f"{package} is not installed. Run make bench, or install the extra .[bench]"
    if simulator == "flower" and not (shutil.which("unshare") and shutil.which("ip")):
        return "Ray is run only inside a network namespace, which needs Linux's unshare and ip"
    return None


def whole_study(simulator: str, data: str | None, rounds: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.simulators", simulator, str(rounds), data or ""]
    if simulator != "flower":
        return whole_process(command)
    # Ray looks up outside addresses whatever its settings, so it gets a network of loopback alone.
    sealed = ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid()), "sh", "-c"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
        ray = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        env = os.environ | ray | {"HOME": home, "FLWR_HOME": home, "RAY_TMPDIR": home}
        return whole_process([*sealed, 'ip link set lo up && exec "$@"', "sh", *command], env=env)
