"""Running folds side by side, each on one thread so that their number changes no result."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import joblib
import torch
from threadpoolctl import threadpool_limits

from models.errors import InputError
from sim.evaluation.arms import run_arm
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study.schema import Arm

Task = tuple[Fold, Arm]

_MAX_DEFAULT_JOBS = 8  # each worker holds PyTorch and a copy of its training windows


def choose_device(wanted: str) -> str:
    if wanted == "cuda" and not torch.cuda.is_available():
        raise InputError("--device cuda: this PyTorch finds no CUDA GPU. Use --device cpu.")
    return "cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu"


@contextmanager
def reproducible() -> Iterator[None]:
    """Sums that are shared among threads round differently with each number of threads."""
    threads, cudnn = torch.get_num_threads(), torch.backends.cudnn.deterministic
    torch.set_num_threads(1)
    torch.backends.cudnn.deterministic = True
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.cudnn.deterministic = cudnn


def run_tasks(
    experiment: Experiment, tasks: Sequence[Task], *, jobs: int | None, board: Path
) -> Iterator[tuple[int, Outcome]]:
    """Each task's index and outcome, as they finish. Tasks post their progress in `board`."""
    default = 1 if experiment.device == "cuda" else min(joblib.cpu_count(), _MAX_DEFAULT_JOBS)
    parallel = joblib.Parallel(
        n_jobs=max(min(jobs or default, len(tasks)), 1),
        return_as="generator_unordered",
        batch_size=1,
        pre_dispatch="n_jobs",
        initializer=_follow_parent,
        initargs=(os.getpid(),),
    )
    return parallel(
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
