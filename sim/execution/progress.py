"""Progress with time remaining: live on a terminal, as occasional lines in a log."""

import tempfile
import threading
import time
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

_LOG_SECONDS = 10


class Progress:
    """Workers append `share text` lines to the file in `board` that has their task's index."""

    def __init__(self, console: Console, labels: Sequence[str], sizes: Sequence[int]) -> None:
        self._console, self._labels, self._sizes = console, labels, sizes
        self._folder = tempfile.TemporaryDirectory(prefix="fedeeg-", ignore_cleanup_errors=True)
        self.board = Path(self._folder.name)
        self._finished: frozenset[int] = frozenset()
        self._first: tuple[float, float] | None = None  # time and share of the first news
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._live.stop()
        self._folder.cleanup()

    def finish(self, index: int) -> None:
        self._finished |= {index}

    def _read(self) -> tuple[float, list[str]]:
        finished, lines = self._finished, []
        done = float(sum(self._sizes[index] for index in finished))
        for index in sorted({int(path.name) for path in self.board.glob("[0-9]*")} - finished):
            posts = (self.board / str(index)).read_text("utf-8", "replace").split("\n")[:-1]
            if posts:
                share, text = posts[-1].split(" ", 1)
                done += float(share) * self._sizes[index]
                lines.append(f"{self._labels[index]}: {text}")
        return done / sum(self._sizes), lines

    def _status(self, share: float) -> str:
        if not share:
            return "Starting"
        # The clock starts at the first news, because starting the workers happens only once.
        self._first = self._first or (time.monotonic(), share)
        since, first_share = self._first
        status = f"{share:4.0%}, {len(self._finished)} of {len(self._sizes)} finished"
        if share <= first_share or time.monotonic() - since < 2:
            return status
        left = (time.monotonic() - since) * (1 - share) / (share - first_share)
        return f"{status}, about {timedelta(seconds=max(round(left), 0))} remaining"

    def _watch(self) -> None:
        logged, logged_share = time.monotonic(), 0.0
        while not self._stop.wait(0.25):
            share, lines = self._read()
            status = self._status(share)
            if self._console.is_terminal:
                top = Table.grid(padding=1)
                top.add_row(ProgressBar(total=1, completed=share, width=24), status)
                rows = (Text(f"  {line}", no_wrap=True, overflow="ellipsis") for line in lines)
                self._live.update(Group(top, *rows), refresh=True)
            elif share > logged_share and time.monotonic() - logged > _LOG_SECONDS:
                self._console.print(Text(" | ".join([status, *lines])))
                logged, logged_share = time.monotonic(), share
