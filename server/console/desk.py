"""The coordinator behind a console. It listens between studies, and runs what is queued."""

import importlib
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.pages.console.jobs import problem_of
from fedeeg.pages.console.visits import Visit
from fedeeg.processes import is_running
from server.enrolment.home import SETTINGS, Federation, Settings, open_federation
from server.monitor.status import Board, Status, read_status
from server.planning import catalogue

if TYPE_CHECKING:
    from server.service.coordinator import Coordinator

# They bring PyTorch. One thread imports them, since two that do so at once can fail.
_HEAVY = ("server.service.runs", "server.planning.draft", "server.planning.fit")
_POLL, _RETRY_SECONDS, _CLOSING_SECONDS = 0.25, 3, 10


class _InterruptedError(Exception):
    pass


class Desk:
    def __init__(self, folder: Path, say: Say = lambda text: None) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name the federation's folder, or a new one.")
        self.folder = folder.absolute()
        self.lines: deque[str] = deque(maxlen=200)
        self.problem: str | None = None  # why it is not listening
        self.is_taken = False  # by another process
        self.checks = 0  # a change makes the doctor look again
        self._say = say
        self._board: Board | None = None
        self._settings: Settings | None = None  # with which it last began to listen
        self._loaded, self._settled = threading.Event(), threading.Event()
        self._interrupted, self._closed = threading.Event(), threading.Event()

    @property
    def exists(self) -> bool:
        return (self.folder / SETTINGS).is_file()

    @property
    def federation(self) -> Federation:
        """Anew each time, since its address can change."""
        return open_federation(self.folder)

    @property
    def is_listening(self) -> bool:
        return self._board is not None

    @property
    def status(self) -> Status:
        return board.snapshot() if (board := self._board) else read_status(self.federation)

    def record(self, event: str, **details: Any) -> None:
        if self.exists:
            self.federation.audit.append(event, **details)

    def require_loaded(self, visit: Visit | None = None) -> None:
        """Before anything that needs PyTorch. With a `visit`, its page shows progress meanwhile."""
        if visit and not self._loaded.is_set():
            visit.slow("loading", "Starting", lambda job: self._loaded.wait())
        self._loaded.wait()

    def settle(self) -> None:
        """Returns when it listens as its settings now say, or knows why not. A study goes on."""
        if self.problem or self._settings != self.federation.settings:
            self._settled.clear()
            self._interrupted.set()
        self._settled.wait(120)

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep_listening, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._closed.set()
            self._interrupted.set()
            thread.join(_CLOSING_SECONDS)

    def _tell(self, text: str) -> None:
        self.lines.append(f"{datetime.now():%H:%M:%S} {text}")
        self._say(text)

    def _keep_listening(self) -> None:
        while not self._closed.is_set():
            self._interrupted.clear()
            try:
                self._load()
                self.is_taken = self.exists and is_running(self.folder)
                if self.exists and not self.is_taken:
                    self._listen()
            except _InterruptedError:
                continue
            except Exception as error:
                if (problem := problem_of(error)) != self.problem:
                    self._tell(problem)
                self.problem = problem
            if not self._interrupted.is_set():
                self._settled.set()
            self._interrupted.wait(_RETRY_SECONDS if self.problem else 2 * _POLL)

    def _load(self) -> None:
        try:
            for module in _HEAVY:
                importlib.import_module(module)
        finally:
            self._loaded.set()

    def _check(self) -> None:
        if self._interrupted.is_set() or self._closed.is_set():
            raise _InterruptedError

    def _listen(self) -> None:
        from server.service.coordinator import coordinator, take_attendance

        self._settled.clear()
        self._settings = (federation := self.federation).settings
        with coordinator(federation, say=self._tell) as started:
            try:
                self._check()
                self._board, self.problem = started.board, None
                self._settled.set()
                while True:
                    self._check()
                    take_attendance(started)
                    if entry := catalogue.next_queued(federation):
                        self._run(started, entry)
                    self._interrupted.wait(_POLL)
            finally:
                self._board = None

    def _run(self, started: "Coordinator", entry: catalogue.Entry) -> None:
        """Whatever becomes of it, the sites stay connected and the next one runs."""
        from server.service.runs import run

        try:
            run(started, entry, catalogue.to_run(entry), self._check)
        except _InterruptedError:
            raise
        except Exception as error:
            catalogue.conclude(entry, problem := problem_of(error))
            started.board.tell(f"The {entry.kind} {entry.name} failed. {problem}")
