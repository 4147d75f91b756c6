"""Accuracy, time and memory over seeds. By default, of the patient studies and two laboratories.

python -m benchmarks.cohorts DATA [--seeds 0,1,2] [--studies A B] [options of python -m sim run]
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.timing import whole_process
from fedeeg.aliases import Json

_STUDIES = ("moscow", "adhd", "guinea-bissau", "eegmat,sam40")


def within_sites(run: Json) -> float:
    sites = run["arms"]["federated"]["sites"].values()
    return 100 * float(np.mean([site["balanced_accuracy"] for site in sites]))


def _run(study: str, data: Path, seed: str, out: Path, more: list[str]) -> dict[str, float]:
    several = "," in study
    options = ["--dataset", study, "--data", str(data if several else data / study)]
    options += ["--protocol", "leave-site-out", "--arms", "federated"] * several
    folder = out / "-".join([study, *(word.strip("-") for word in more), seed]).replace("/", "-")
    is_fresh = not folder.exists()  # a run that goes on from an earlier one is not timed
    command = [sys.executable, "-m", "sim", "run", *options, *more, "--seed", seed]
    cost = whole_process([*command, "--out", str(folder)])
    run = json.loads((folder / "results.json").read_bytes())
    arms = run["arms"]
    figures = {arm: 100 * own["balanced_accuracy"] for arm, own in arms.items()}
    if before := arms["federated"].get("before_adaptation"):
        figures["before_adaptation"] = 100 * before["balanced_accuracy"]
    if several:  # each direction counts the same, whatever its number of people
        sites = {
            site: 100 * own["balanced_accuracy"] for site, own in arms["federated"]["sites"].items()
        }
        figures = {"federated": within_sites(run), **sites}
    elif "sensitivity" in arms["federated"]:
        keys = ("sensitivity", "specificity", "auc", "within_site_auc", "brier", "harmonised")
        figures |= {key: arms["federated"][key] for key in keys}
        figures["within_sites"] = within_sites(run)
    return figures | (cost if is_fresh else {})


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="holds a folder for each data set")
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--studies", nargs="+", default=_STUDIES)
    parser.add_argument("--out", type=Path, default=Path("runs/cohorts"))
    options, more = parser.parse_known_args()
    for study in options.studies:
        runs = [_run(study, options.data, s, options.out, more) for s in options.seeds.split(",")]
        means = {key: np.mean([run[key] for run in runs if key in run]) for key in runs[-1]}
        print(f"{study}: " + ", ".join(f"{k} {v:.3g}" for k, v in means.items()), flush=True)


if __name__ == "__main__":
    main()
