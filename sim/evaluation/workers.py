"""Running folds side by side, each on one thread so that their number changes no result."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import joblib

from client.machine import reproducible
from sim.evaluation.arms import run_arm
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study.schema import Arm

Task = tuple[Fold, Arm]

_MAX_DEFAULT_JOBS = 8  # each worker holds PyTorch and a copy of its training windows


def pool_of(n_tasks: int, jobs: int | None, device: str) -> joblib.Parallel:
    default = 1 if device == "cuda" else min(joblib.cpu_count(), _MAX_DEFAULT_JOBS)
    return joblib.Parallel(
        n_jobs=max(min(jobs or default, n_tasks), 1),
        return_as="generator_unordered",
        batch_size=1,
        pre_dispatch="n_jobs",
        initializer=_follow_parent,
        initargs=(os.getpid(),),
    )


def run_tasks(
    experiment: Experiment, tasks: Sequence[Task], *, jobs: int | None, board: Path
) -> Iterator[tuple[int, Outcome]]:
    """Each task's index and outcome, as they finish. Tasks post their progress in `board`."""
    jobs = 1 if experiment.runtime == "deployed" else jobs  # its sites are processes already
    return pool_of(len(tasks), jobs, experiment.device)(
        joblib.delayed(_run)(experiment, task, index, board) for index, task in enumerate(tasks)
    )


def _run(experiment: Experiment, task: Task, index: int, board: Path) -> tuple[int, Outcome]:
    with reproducible():
        return index, run_arm(experiment, *task, partial(_post, board / str(index)))


def _post(path: Path, share: float, text: str) -> None:
    with suppress(OSError), path.open("a", encoding="utf-8") as file:  # never worth failing a fold
        print(share, " ".join(text.split()), file=file)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not train on for hours if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # not so behind the launcher of a Windows virtual environment
        threading.Thread(target=watch, daemon=True).start()
