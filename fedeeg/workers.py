"""Sharing work among the cores."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from fedeeg.processes import child

T = TypeVar("T")
R = TypeVar("R")
_MOST_CORES = 8  # a worker holds NumPy or PyTorch, which takes up to 0.4 GB
_WORTH_STARTING = 10.0  # seconds of work that is left


def usable_cores() -> int:
    return min(cpu_count(), _MOST_CORES)


def on_all_cores(work: Callable[[T], R], jobs: Sequence[T]) -> Iterator[tuple[T, R]]:
    """For work that leaves its result on disk. Yields the jobs that this process did itself.

    Helpers are started once the first jobs show that it is worth it. One that fails is passed
    over, so the caller must do what is still undone, and then meets the same error.
    """
    start, waiting = time.monotonic(), list(jobs)
    while waiting:
        yield (job := waiting.pop(0)), work(job)
        each = (time.monotonic() - start) / (len(jobs) - len(waiting))
        if usable_cores() > 1 and len(waiting) > 1 and each * len(waiting) > _WORTH_STARTING:
            break
    else:
        return
    with tempfile.TemporaryDirectory() as board, ExitStack() as stack:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        Path(board, "jobs").write_bytes(pickle.dumps((work, waiting)))
        count = min(usable_cores(), len(waiting)) - 1
        helpers = [stack.enter_context(child(_help, board, **quiet)) for _ in range(count)]
        yield from ((job, work(job)) for job in _claimed(waiting, board))
        while any(helper.poll() is None for helper in helpers):
            time.sleep(0.05)  # on Windows, Ctrl-C would not end a wait


def _claimed(jobs: Sequence[T], board: str) -> Iterator[T]:
    for number, job in enumerate(jobs):
        try:
            Path(board, str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        yield job


def _help() -> None:
    work, jobs = pickle.loads(Path(sys.argv[1], "jobs").read_bytes())
    with threadpool_limits(1):
        for job in _claimed(jobs, sys.argv[1]):
            with suppress(Exception):
                work(job)
