"""Running an experiment's folds, less those that an earlier run finished."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
from rich.console import Console

from sim.evaluation.arms import workload
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from sim.execution.cluster import run_on_cluster
from sim.execution.progress import Progress
from sim.execution.store import FoldStore
from sim.execution.workers import run_task, run_tasks
from study.schema import Arm


def run_folds(
    experiment: Experiment,
    folds: Sequence[Fold],
    out: Path | None,
    *,
    jobs: int | None,
    cluster: str | None = None,
    console: Console,
) -> dict[Arm, list[Outcome]]:
    """Without `out`, they run in this process and none is kept."""
    arms: list[Arm] = [arm for arm in get_args(Arm) if arm in experiment.simulation.arms]
    tasks = [(fold, arm) for fold in folds for arm in arms]
    if out is None:
        return {arm: [run_task(experiment, (f, arm), 0, None)[1] for f in folds] for arm in arms}
    store = FoldStore(out / "folds", experiment)
    store.folder.mkdir(parents=True, exist_ok=True)
    done = {(fold.name, arm): kept for fold, arm in tasks if (kept := store.load(fold, arm))}
    if done:
        console.print(f"Reusing {len(done)} of {len(tasks)} fold results from {store.folder}.")
    todo = [(fold, arm) for fold, arm in tasks if (fold.name, arm) not in done]
    labels = [f"{fold.name} {arm}" for fold, arm in todo]
    if todo:
        with Progress(console, labels, [workload(experiment, *t) for t in todo]) as progress:
            light = _without_unused_signals(experiment)
            finished = (
                run_on_cluster(light, todo, address=cluster, console=console)
                if cluster
                else run_tasks(light, todo, jobs=jobs, board=progress.board)
            )
            for index, outcome in finished:
                fold, arm = todo[index]
                store.save(fold, arm, outcome)
                done[fold.name, arm] = outcome
                progress.finish(index)
    return {arm: [done[fold.name, arm] for fold in folds] for arm in arms}


def _without_unused_signals(experiment: Experiment) -> Experiment:
    """Most protocols read only the aligned inputs, so workers need not be sent the raw windows."""
    within = experiment.simulation.protocol in ("adaptive", "intra")
    if (
        within
        or experiment.study.adaptation.calibration != "whole"
        or experiment.runtime == "deployed"
    ):
        return experiment
    return replace(experiment, windows=replace(experiment.windows, signals=np.empty(0)))
