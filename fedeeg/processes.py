"""Child processes that never outlive their parent, and one process for each folder."""

import atexit
import gc
import os
import queue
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

if sys.platform == "win32":
    from fedeeg.system import win32

_CLEAN_UP_SECONDS = 3
_LOOK_SECONDS = 0.1


def collect_less_often() -> None:
    """For our own processes, never a user's. Searching the million lasting objects of PyTorch and
    SciPy for garbage, during their imports and at the exit, is a quarter of a short command's time.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 100)
    atexit.register(gc.freeze)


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
    python = sys.executable
    environment = {"PYTHONIOENCODING": "utf-8:replace", **options.pop("env", os.environ)}
    # In a session or console of its own, so that Ctrl-C reaches only the parent, which ends it.
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NO_WINDOW
        if sys.prefix != sys.base_prefix:  # past the launcher, as multiprocessing goes
            python, environment["__PYVENV_LAUNCHER__"] = vars(sys)["_base_executable"], python
    else:
        options["start_new_session"] = True
    command = [python, "-P", "-c", start, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **options) as new:
        try:
            yield new
        finally:
            _ask_to_stop(new)
            with suppress(subprocess.TimeoutExpired):
                new.wait(_CLEAN_UP_SECONDS)
            new.kill()


def _ask_to_stop(process: subprocess.Popen) -> None:
    """Windows has no SIGTERM, and its `terminate` kills. There a byte on the pipe is the signal."""
    if sys.platform != "win32":
        process.terminate()
    elif process.stdin:
        with suppress(OSError):  # it has ended
            os.write(process.stdin.fileno(), b".")


def follow_parent() -> None:
    def watch() -> None:
        with suppress(OSError):
            while _next_byte():
                signal.raise_signal(signal.SIGINT)
        os._exit(1)  # the parent's end of the pipe has closed

    collect_less_often()
    threading.Thread(target=watch, daemon=True).start()


def _next_byte() -> bytes:
    if sys.platform == "win32":
        # A read that waits holds up every other use of the pipe, and loading NumPy is one.
        while not win32.bytes_waiting(0):
            time.sleep(_LOOK_SECONDS)
    return os.read(0, 1)


def lines_of(process: subprocess.Popen) -> Iterator[str]:
    """Its output. Ctrl-C ends the wait for a line, which on Windows it cannot do to a read."""
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def read() -> None:
        with suppress(ValueError, OSError):  # the pipe was closed
            for line in process.stdout or ():
                lines.put(line)
        lines.put(None)

    threading.Thread(target=read, daemon=True).start()
    while True:
        with suppress(queue.Empty):
            if (line := lines.get(timeout=_LOOK_SECONDS)) is None:
                return
            yield line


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
        if sys.platform == "win32":  # getppid never changes there, and may name a launcher
            with suppress(OSError):  # it has ended already
                win32.wait_for_end(parent)
        else:
            while os.getppid() == parent:
                time.sleep(1)
        os._exit(1)

    collect_less_often()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32" or os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
