"""What a recipe is asked for, and how it has the platform train."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import Console

from fedeeg.aliases import Json
from sim.datasets.base import Dataset, Sites
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold, make_folds
from sim.evaluation.results import build_results
from sim.execution.folds import run_folds
from sim.run import prepare
from sim.studies import load_study
from study.defaults import merge
from study.schema import Arm, Study
from study.validation import Tables

Splitter = Callable[[Experiment, Sites], list[Fold]]


@dataclass(frozen=True, kw_only=True)
class Request:
    dataset: str
    data: str | None
    out: Path
    erp_data: str | None = None  # recordings with stimulus onsets, where a paper shows ERPs too
    quick: bool = False
    medium: bool = False  # cnn3d's schedule between the quick one and the paper's
    seed: int = 0
    sites: int = 4
    device: str = "auto"
    jobs: int | None = None
    console: Console

    def study(self, *layers: Tables, tuned: bool = False) -> Study:
        """On the data that was asked for, and as a rule without our tuning. Later layers win."""
        simulation = {"dataset": self.dataset, "sites": self.sites}
        simulation |= {"data": self.data} if self.data else {}
        tables = merge({"seed": self.seed, "level": "window", "simulation": simulation}, *layers)
        return load_study(None, tables, tuned=tuned)


@dataclass(frozen=True, kw_only=True)
class Trained:
    experiment: Experiment
    dataset: Dataset
    folds: list[Fold]
    outcomes: dict[Arm, list[Outcome]]
    results: Json  # as in results.json


def train(
    request: Request,
    study: Study,
    *,
    split: Splitter | None = None,
    dataset: Dataset | None = None,
    keep_weights: bool = False,
) -> Trained:
    """As `run` would, unless `split` makes other folds. Finished folds are kept and reused."""
    experiment, dataset, sites = prepare(study, device=request.device, dataset=dataset)
    experiment = replace(experiment, keeps_weights=keep_weights)
    folds = (
        split(experiment, sites)
        if split
        else make_folds(study, experiment.simulation, experiment.windows, sites)
    )
    outcomes = run_folds(experiment, folds, request.out, jobs=request.jobs, console=request.console)
    results = build_results(experiment, dataset, sites, folds, outcomes)
    return Trained(
        experiment=experiment, dataset=dataset, folds=folds, outcomes=outcomes, results=results
    )
