"""Running folds side by side, each on one thread so that their number changes no result."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import torch
from filelock import FileLock, Timeout

from client.learning.device import explaining_memory, reproducible
from fedeeg.processes import start_worker
from fedeeg.workers import usable_cores
from sim.evaluation.arms import run_arm, workload
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study.schema import Arm

Task = tuple[Fold, Arm]

_QUICK_TASKS, _QUICK_WINDOWS = 30, 5_000_000  # of a linear model, from sums or by steps
_WORTH_SPREADING = 5000  # windows through a network, which repay starting the workers


def count_jobs(jobs: int | None, device: str) -> int:
    if device == "cuda":
        return jobs or torch.cuda.device_count()
    return jobs or usable_cores()


def pool_of(size: int, **options: Any) -> joblib.Parallel:
    """Large arrays reach its workers as one shared memory map."""
    options = {"return_as": "generator_unordered", "pre_dispatch": "n_jobs"} | options
    initial = {"initializer": start_worker, "initargs": (os.getpid(),)}
    return joblib.Parallel(n_jobs=max(size, 1), batch_size=1, **initial, **options)


def run_tasks(
    experiment: Experiment, tasks: Sequence[Task], *, jobs: int | None, board: Path
) -> Iterator[tuple[int, Outcome]]:
    """Each task's index and outcome, as they finish. Tasks post their progress in `board`."""
    if _end_soon(experiment, tasks):
        jobs = jobs or 1
    # A rehearsal's sites are processes already.
    jobs = 1 if experiment.runtime == "deployed" else count_jobs(jobs, experiment.device)
    if len(tasks) == 1 and jobs > 1 and _is_worth_spreading(experiment, *tasks[0]):
        size = min(jobs, len(tasks[0][0].train))
        with pool_of(size, return_as="generator", pre_dispatch="2*n_jobs") as pool:
            yield run_task(replace(experiment, site_pool=pool), tasks[0], 0, board)
    else:
        yield from pool_of(min(jobs, len(tasks)))(
            joblib.delayed(run_task)(experiment, task, index, board)
            for index, task in enumerate(tasks)
        )


def _end_soon(experiment: Experiment, tasks: Sequence[Task]) -> bool:
    """Before workers would have repaid their start."""
    study = experiment.study
    if len(tasks) > _QUICK_TASKS or study.from_sums:
        return len(tasks) <= _QUICK_TASKS
    by_formula = study.model.is_linear and study.training.optimizer == "sgd" and not study.privacy
    return by_formula and sum(workload(experiment, *task) for task in tasks) <= _QUICK_WINDOWS


def _is_worth_spreading(experiment: Experiment, fold: Fold, arm: Arm) -> bool:
    """A lone federation's sites can share the cores, unless they must remember something."""
    federation = experiment.study.federation
    stateless = (
        arm == "federated" and not federation.secure_aggregation and federation.personal == "none"
    )
    network = experiment.inputs.ndim == 3 and experiment.device == "cpu"
    return stateless and network and workload(experiment, fold, arm) > _WORTH_SPREADING


def run_task(
    experiment: Experiment, task: Task, index: int, board: Path | None
) -> tuple[int, Outcome]:
    report = partial(_post, board and board / str(index))
    with reproducible(), explaining_memory(), own_gpu(experiment.device, board):
        return index, run_arm(experiment, *task, report)


@contextmanager
def own_gpu(device: str, folder: Path | None) -> Iterator[None]:
    """Running tasks hold the lowest free seats, and the seats go round the GPUs."""
    if device != "cuda" or folder is None:
        yield
        return
    for number in itertools.count():
        seat = FileLock(folder / f".seat-{number}", timeout=0)
        with suppress(Timeout):
            seat.acquire()
            break
    try:
        with torch.cuda.device(number % torch.cuda.device_count()):
            yield
    finally:
        seat.release()


def _post(path: Path | None, share: float, text: str) -> None:
    if path:
        with suppress(OSError), path.open("a", encoding="utf-8") as file:  # never worth a fold
            print(share, " ".join(text.split()), file=file)
