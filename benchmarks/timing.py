"""Timing on a machine whose speed drifts."""

import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from statistics import mean
from typing import Any

import psutil


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(
    rivals: Mapping[str, Callable[[], object]], repeats: int, *, warm_up: int = 2
) -> dict[str, float]:
    """Mean seconds. The rivals take turns, and the first turns only warm up."""
    count = warm_up + repeats
    turns = [{name: seconds(work) for name, work in rivals.items()} for _ in range(count)]
    return {name: mean(turn[name] for turn in turns[warm_up:]) for name in rivals}


def memory_of(process: psutil.Process) -> int:
    """In bytes, with its children. Shared pages count once."""
    return sum(one.memory_full_info().pss for one in [process, *process.children(recursive=True)])


def whole_process(command: Sequence[str], **options: Any) -> dict[str, float]:
    """From start to end, with the peak memory of it and its children."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        while True:
            with suppress(psutil.Error):
                peak = max(peak, memory_of(process))
            with suppress(psutil.TimeoutExpired):
                if status := process.wait(2 if time.perf_counter() - start > 30 else 0.5):
                    raise subprocess.CalledProcessError(status, command)
                return {"seconds": time.perf_counter() - start, "peak_gb": peak / 1e9}
