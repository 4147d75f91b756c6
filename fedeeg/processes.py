"""Child processes that never outlive their parent, and one process for each folder."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedeeg.errors import InputError
from fedeeg.imports import ROOT


@contextmanager
def child(
    main: Callable[[], object], *arguments: str, **options: Any
) -> Iterator[subprocess.Popen]:
    """Run `main` in a new Python, which imports nothing from the current folder."""
    root = str(ROOT)
    start = (
        f"import sys; {root!r} in sys.path or sys.path.insert(0, {root!r}); "
        f"from {__name__} import follow_parent; follow_parent(); "
        f"from {main.__module__} import {main.__name__} as main; main()"
    )
    command = [sys.executable, "-P", "-c", start, *arguments]
    # In a session of its own, so that Ctrl-C reaches only the parent, which then ends it.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **options) as new:
        try:
            yield new
        finally:
            new.terminate()
            with suppress(subprocess.TimeoutExpired):
                new.wait(3)
            new.kill()


def follow_parent() -> None:
    def watch() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def running(folder: Path) -> Iterator[None]:
    """The only process to serve this folder."""
    lock = FileLock(folder / ".running.lock")
    try:
        lock.acquire(timeout=1)  # `is_running` holds it for a moment
    except Timeout as error:
        raise InputError(f"Another process is already running on {folder}.") from error
    try:
        yield
    finally:
        lock.release()


def is_running(folder: Path) -> bool:
    with suppress(Timeout), FileLock(folder / ".running.lock", timeout=0):
        return False
    return True


def start_worker(parent: int) -> None:
    """For a pool's worker: leave Ctrl-C to the parent, and stop if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # not so behind the launcher of a Windows virtual environment
        threading.Thread(target=watch, daemon=True).start()
