"""One session: the stream on one side, the page on the other, and the files in between."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeFloat, NonNegativeInt, PositiveInt

from client.acquisition.lsl.headset import Headset, identify
from client.acquisition.lsl.inlet import Block
from client.acquisition.recorder.events import Shown, event_rows
from client.acquisition.recorder.files import RecordingFiles
from client.acquisition.recorder.markers import MarkerLog
from client.acquisition.recorder.protocols import PROTOCOLS, Period
from client.acquisition.stream_quality import assess
from fedeeg.aliases import Say
from fedeeg.errors import InputError

_LEAD = 3.0  # seconds kept from before the start, which the page reports a little late
_SAVE_EVERY, _ASSESS_EVERY, _ASSESSED = 1.0, 1.0, 2.0
_LAST_SAMPLES = 3.0  # seconds to wait for them
_MISSED_SAVES = 3  # in a row; fewer are a virus scanner's doing


class Report(BaseModel):
    """The page sends one several times a second, and repeats what was not acknowledged."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    shown: list[Shown] = []
    done: NonNegativeInt = 0  # periods
    finish: bool = False
    clock_error: NonNegativeFloat = 0  # the most by which `shown` can be off
    screen: tuple[PositiveInt, PositiveInt] | None = None


class Session:
    """`answer` runs in the page's thread, and all else in the caller's."""

    _headset: Headset

    def __init__(
        self, name: str, periods: Sequence[Period], seed: int, clock: Callable[[], float]
    ) -> None:
        keys = PROTOCOLS[name].keys if periods else {}
        self._keys, self._periods, self._clock = keys, periods, clock
        self._lock, self._shown = threading.Lock(), dict[tuple[float, int | None], Shown]()
        self._done, self._finish_at = 0, np.inf
        self._status: dict[str, Any] = {"trouble": "Looking for the stream.", "channels": []}
        self.facts: dict[str, Any] = {"protocol": name, "seed": seed}
        self.facts |= {"complete": False, "clock_error": 0.0, "stamped_on_arrival": False}
        self.markers = MarkerLog()
        self.files: RecordingFiles | None = None
        self.zero: float | None = None  # when the first period began
        self.gaze_trouble = ""
        self._missed: dict[Path, int] = {}
        self._saved, self.page_knows = False, threading.Event()

    def answer(self, message: bytes) -> dict[str, Any]:
        now, report = self._clock(), Report.model_validate_json(message)
        for one in report.shown:
            steps = self._periods[one.period].steps if one.period < len(self._periods) else []
            if (one.step or 0) >= len(steps) or not one.start <= one.end <= now + 1:
                raise ValueError("This is no part of the protocol.")
        with self._lock:
            if report.shown:
                self._shown |= {(one.start, one.step): one for one in report.shown}
                if self.zero is None:
                    self.zero = min(one.start for one in report.shown)
                    self.facts["started"] = round(time.time() - (self._clock() - self.zero), 4)
                self.facts["clock_error"] = max(self.facts["clock_error"], report.clock_error)
                self.facts["screen"] = report.screen
            self._done = max(self._done, min(report.done, len(self._periods)))
            self.facts["complete"] = self._done == len(self._periods)
            if report.finish:
                self._finish_at = min(self._finish_at, now)
        if saved := self._saved:
            self.page_knows.set()
        progress = {"now": now, "done": self._done, "saved": saved, "gaze": self.gaze_trouble}
        return self._status | progress

    def record(
        self,
        items: Iterable[Block | str | None],
        create: Callable[[Headset], RecordingFiles],
        *,
        channels: Sequence[str],
        unit: str | None,
        say: Say,
    ) -> None:
        """Until the page finishes. However it ends, what was recorded is saved."""
        recent: deque[Block] = deque()
        save_at = assess_at = 0.0
        try:
            for item in items:
                now = self._clock()
                if isinstance(item, str) and item != self._status["trouble"]:
                    self._status = {"trouble": item, "channels": []}
                    say(item)
                elif isinstance(item, Block):
                    if item.first:
                        self._connected(identify(item.description, channels, unit), item)
                        recent.clear()
                    recent.append(item)
                    if self.files:
                        self.markers.hear(self.files.append(item))
                    elif self.zero is not None:
                        self.files = create(self._headset)
                        say(f"Recording to {self.files.names.header}")
                        for block in recent:
                            self.markers.hear(self.files.append(block))
                    while recent[0].times[-1] < item.times[-1] - _LEAD:
                        recent.popleft()
                    if now >= assess_at or self._status["trouble"]:
                        assess_at = now + _ASSESS_EVERY * self._assess(recent, say)
                if self.files and now >= save_at:
                    self._save(wait=False)
                    self._tell_of_open_files(self.files, say)
                    save_at = self._clock() + _SAVE_EVERY
                heard = recent[-1].times[-1] if recent else -np.inf
                if max(heard, now - _LAST_SAMPLES) > self._finish_at:
                    return
        finally:
            if self.files:
                try:
                    self._save(wait=True)
                finally:
                    self.files.close()
                for path, copy in self.files.behind.items():
                    say(
                        f"Warning: {path} lacks the end of the recording, because another program "
                        f"has it open. Close it there, and put {copy} in its place."
                    )
            self._saved = True

    def _connected(self, headset: Headset, block: Block) -> None:
        if self.files and headset.description != self._headset.description:
            raise InputError(
                f"{headset.layout.name} came back with other channels or another rate. "
                f"{self.files.names.header} holds what came before. Start a new recording."
            )
        self._headset = headset
        self.facts["stamped_on_arrival"] |= block.by_arrival

    def _assess(self, recent: Iterable[Block], say: Say) -> bool:
        layout = self._headset.layout
        values = np.hstack([block.values for block in recent])
        if values.shape[1] < _ASSESSED * layout.sfreq / 2:
            return False
        quality = assess(self._headset.scalp(values[:, -round(_ASSESSED * layout.sfreq) :]), layout)
        source = f"{layout.name}: {len(layout.channels)} channels at {layout.sfreq:g} Hz."
        if self._status["trouble"]:
            say(source)
        self._status = {"trouble": "", "source": source, **asdict(quality)}
        return True

    def _tell_of_open_files(self, files: RecordingFiles, say: Say) -> None:
        self._missed = {path: self._missed.get(path, 0) + 1 for path in files.behind}
        for path, count in self._missed.items():
            if count == _MISSED_SAVES:
                say(f"Another program has {path} open. Close it there. The recording goes on.")

    def _save(self, *, wait: bool) -> None:
        assert self.files and self.zero is not None
        with self._lock:
            shown, facts = list(self._shown.values()), dict(self.facts)
        timeline, sfreq = self.files.timeline(), self._headset.layout.sfreq
        rows = event_rows(shown, self._periods, self._keys, timeline, sfreq=sfreq, zero=self.zero)
        self.markers.hear()
        prefix = "marker/" * bool(self._periods)  # or each would start a class of its own
        rows += self.markers.rows(timeline, sfreq=sfreq, zero=self.zero, prefix=prefix)
        rows.sort(key=lambda row: float(row["clock_onset"]))
        self.files.save(timeline, rows, facts, wait=wait)
