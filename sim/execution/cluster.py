"""Sending folds to a Dask cluster that is running already."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import Console

from client.learning.device import choose_device
from fedeeg.errors import InputError
from sim.evaluation.digests import code_digest, versions
from sim.evaluation.experiment import Experiment, Outcome
from sim.execution.workers import Task, run_task

_CONNECT_SECONDS = 15
_ONE_AT_A_TIME = threading.Lock()  # a worker's threads would share PyTorch's random state


def run_on_cluster(
    experiment: Experiment, tasks: Sequence[Task], *, address: str, console: Console
) -> Iterator[tuple[int, Outcome]]:
    """As `run_tasks`. Dask gives a lost worker's folds to the others."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("--cluster needs Dask. Install fedeeg's extra: .[cluster]") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Give tcp://HOST:PORT."
        ) from error
    with client:
        if not client.nthreads():
            console.print(f"Waiting for a worker to join {address}.")
            client.wait_for_workers(1)
        # As a task, not scattered, so that the scheduler can make it again if all workers are new.
        shared = client.submit(_identity, _Whole(_in_memory(experiment)), pure=False)
        expected = code_digest(), versions()
        futures = [
            client.submit(_run, shared, _Whole(task), index, expected, pure=False)
            for index, task in enumerate(tasks)
        ]
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise InputError(
                f"The cluster lost a fold: {error}\nFinished folds are kept. Give its workers more "
                "memory or time, and run the same command again."
            ) from error


def _in_memory(experiment: Experiment) -> Experiment:
    """Workers on other machines cannot read this one's cache."""
    windows = replace(experiment.windows, signals=np.asarray(experiment.windows.signals))
    inputs, private = np.asarray(experiment.inputs), experiment.private
    if private:
        rows, examples = private
        own = inputs if examples.inputs is experiment.inputs else np.asarray(examples.inputs)
        private = rows, replace(examples, inputs=own)
    return replace(experiment, windows=windows, inputs=inputs, private=private)


class _Whole:
    """Dask would otherwise look inside tuples and dataclasses for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _identity(whole: _Whole) -> _Whole:
    return whole


def _run(shared: _Whole, task: _Whole, index: int, expected: object) -> tuple[int, Outcome]:
    if (code_digest(), versions()) != expected:
        raise InputError(
            "A worker has other versions of fedeeg or its libraries, and would give other results. "
            "Install the same on every machine."
        )
    choose_device(shared.value.device)
    with _ONE_AT_A_TIME:
        return run_task(shared.value, task.value, index, None)
