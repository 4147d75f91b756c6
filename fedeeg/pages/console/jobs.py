"""Long work, done in the background while a page shows its progress."""

import queue
import secrets
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fedeeg.errors import InputError, explained

T = TypeVar("T")
_KEPT = 16
_RETRY_SECONDS = 10  # for which a failure is shown, before the same work is tried again


@dataclass(kw_only=True)
class Job:
    title: str
    work: Callable[["Job"], Any]
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    lines: deque[str] = field(default_factory=lambda: deque(maxlen=12))
    steps: tuple[int, int] | None = None  # done, and in all
    started: bool = False
    ended: threading.Event = field(default_factory=threading.Event)
    ended_at: float = 0
    result: Any = None
    problem: str | None = None

    def say(self, text: str) -> None:
        self.lines.append(text)

    def watch(self, items: Iterable[T], count: int) -> Iterator[T]:
        self.steps = 0, count
        for done, item in enumerate(items, 1):
            yield item
            self.steps = done, count


def problem_of(error: Exception) -> str:
    """What a page says of an error. A fault of our own also goes to the terminal, in full."""
    if isinstance(error, InputError | OSError):
        return explained(error)
    traceback.print_exception(error)
    return f"fedeeg failed with {type(error).__name__}. The window that started it has the details."


class Jobs:
    """One at a time, since readers' warnings and PyTorch's settings belong to the whole process."""

    def __init__(self) -> None:
        self._jobs: dict[Hashable, Job] = {}
        self._waiting: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._lock = threading.Lock()
        threading.Thread(target=self._run, daemon=True).start()

    def start(self, title: str, work: Callable[[Job], Any], key: Hashable = None) -> Job:
        """Work that has a `key` is done once, until the key changes."""
        with self._lock:
            job = self._jobs.pop(key, None)
            if not job or (job.problem and time.monotonic() - job.ended_at > _RETRY_SECONDS):
                self._waiting.put(job := Job(title=title, work=work))
            self._jobs[job.name if key is None else key] = job
            for old in [key for key, one in self._jobs.items() if one.ended.is_set()][:-_KEPT]:
                del self._jobs[old]
            return job

    def find(self, name: str) -> Job:
        with self._lock:
            if job := next((job for job in self._jobs.values() if job.name == name), None):
                return job
        raise InputError("That work is no longer known. Start it again.")

    def _run(self) -> None:
        while job := self._waiting.get():
            job.started = True
            try:
                job.result = job.work(job)
            except Exception as error:
                job.ended_at, job.problem = time.monotonic(), problem_of(error)
            job.ended.set()
