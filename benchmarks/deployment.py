"""A deployed round beside stock Flower's, and ten real sites: python -m benchmarks.deployment"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import stock_flower
from sim.rehearsal import rehearse
from sim.run import prepare, run_study
from sim.studies import load_study
from study.global_model import initial_weights
from study.validation import Tables


def overhead(sites: int, rounds: int) -> dict[str, float]:
    """Ours includes a training step on two windows, the audit logs and the checkpoint."""
    tables: Tables = {"model": {"name": "cnn3d"}, "federation": {"rounds": rounds}}
    study = load_study(None, tables | {"simulation": {"dataset": "synthetic"}}, tuned=False)
    two = prepare(study)[0].windows.take(np.array([0, -1]))
    ours: list[float] = []
    windows = {f"site-{number}": two for number in range(sites)}
    rehearse(study, windows, "", "cpu", lambda finished: ours.append(time.monotonic()))
    size = sum(weight.numel() for weight in initial_weights(study, "").values())
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        stock = stock_flower.round_ends(Path(folder), sites=sites, rounds=rounds, size=size)
    seconds = {"ours": float(np.diff(ours).mean()), "stock": float(np.diff(stock).mean())}
    return {"weights": size, **seconds, "ours_over_stock": seconds["ours"] / seconds["stock"]}


def whole_study(sites: int, data: str | None) -> dict[str, float]:
    source = {"dataset": "eegmat", "data": data} if data else {"dataset": "synthetic"}
    simulation = source | {"protocol": "holdout", "sites": sites, "arms": ["federated"]}
    study, start = load_study(None, {"simulation": simulation}), time.monotonic()
    with tempfile.TemporaryDirectory() as out:
        results = run_study(study, Path(out), runtime="deployed")
    return {
        "sites": len(results["folds"]["holdout"]["training_windows"]),
        "rounds": study.federation.rounds,
        "seconds": time.monotonic() - start,
        "balanced_accuracy": results["arms"]["federated"]["balanced_accuracy"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6, help="the first is not counted")
    parser.add_argument("--data", help="eegmat's folder, for the ten sites; default: synthetic")
    options = parser.parse_args()
    for name, found in (
        ("seconds_per_round", overhead(3, options.rounds)),
        ("ten_sites", whole_study(10, options.data)),
    ):
        print(json.dumps({name: {key: round(value, 3) for key, value in found.items()}}))


if __name__ == "__main__":
    main()
