"""The site behind a console, which keeps it running and knows whether it is connected."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from client.console.tasks import Task
from client.federation.membership.home import Home
from fedeeg.aliases import Say
from fedeeg.errors import InputError, explained
from fedeeg.processes import is_running
from fedeeg.system.private import private_folder
from study.network import diagnostics
from study.network.diagnostics import Finding
from study.network.identity import public_pem

_CHECK_SECONDS = 3
_WATCHED_SECONDS = 30  # after the last look at a page, the coordinator is no longer asked
_RESTART_SECONDS = 15


class Site:
    def __init__(self, folder: Path, *, device: str = "auto", threads: int = 1) -> None:
        if not folder.is_dir():
            raise InputError(f"There is no folder at {folder}. Name the one with your recordings.")
        self.folder = folder.absolute()
        self.node, self.stream = Task(), Task()  # the second records, or predicts live
        self._options = {"device": device, "threads": threads}
        self._findings: list[Finding] = []
        self._looked_at = self._started_at = -float("inf")
        self._steering, self._closed = threading.Lock(), threading.Event()

    @property
    def home(self) -> Home:
        """Anew each time, since joining can change its name."""
        return Home(self.folder)

    def member(self) -> Home:
        if not self.home.has_joined:
            raise InputError("This site has not joined a federation yet. Do that under Federation.")
        return self.home

    def record(self, event: str, **details: Any) -> None:
        private_folder(self.home.path)
        self.home.audit.append(event, **details)

    def connection(self) -> list[Finding]:
        """As it was a moment ago. Empty until it has been tried."""
        is_stale = time.monotonic() - self._looked_at > _WATCHED_SECONDS
        self._looked_at, self._findings = time.monotonic(), [] if is_stale else self._findings
        return self._findings

    @contextmanager
    def running(self) -> Iterator[None]:
        for loop in (self._keep_started, self._keep_checking):
            threading.Thread(target=loop, daemon=True).start()
        try:
            yield
        finally:
            self._closed.set()
            with self.paused():
                self.stream.stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a change that a running site must not see half made, such as joining anew."""
        with self._steering:
            self.node.stop()
            self._findings, self._started_at = [], -float("inf")
            yield

    def _keep_started(self) -> None:
        """A site that a service runs already is left to it."""
        while not self._closed.wait(0.5):
            with self._steering:
                is_due = time.monotonic() - self._started_at > _RESTART_SECONDS
                if (
                    self._closed.is_set()
                    or self.node.is_running
                    or not (is_due and self.home.has_joined)
                ):
                    continue
                if not is_running(self.home.path):
                    self._started_at = time.monotonic()
                    self.node.start(_serve, folder=str(self.folder), **self._options)

    def _keep_checking(self) -> None:
        while not self._closed.wait(_CHECK_SECONDS if self._findings else 0.2):
            if self.home.has_joined and time.monotonic() - self._looked_at < _WATCHED_SECONDS:
                try:
                    key = public_pem(self.home.key)
                    self._findings = diagnostics.check_connection(self.home.invitation, key)
                except (InputError, OSError) as error:
                    self._findings = [Finding("problem", explained(error))]


def _serve(folder: str, *, device: str, threads: int, say: Say) -> None:
    from client.federation.local_data import recordings_in  # it imports PyTorch
    from client.federation.node.service import serve

    home = Home(Path(folder))
    serve(home, recordings_in(home), device=device, threads=threads, say=say)
