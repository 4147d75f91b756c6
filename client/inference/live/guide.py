"""A new person's calibration, in which the page asks for each class in turn."""

import threading
from typing import Any

import numpy as np

from client.inference.calibration import fine_tuned, uncalibrated
from client.inference.live.windows import Window
from client.inference.model import Model
from client.learning.calibration import Calibration

SECONDS = 20.0  # of usable signal in each class
_SETTLE = 2.0  # seconds in which the person gets going, and which do not count
_FEWEST = 5  # windows of each class, however long they are
_INTERRUPTED = "The signal was interrupted. Check that the person is ready, and go on."


class Guide:
    """The page's thread calls `begin`, `reset` and `snapshot`, and the stream's all else.

    `stage` is `ready` for a class, `settling`, `collecting`, `fitting` or `done`.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._lock, signal = model, threading.RLock(), model.signal
        self.is_needed = uncalibrated(model) is None
        self._wanted = max(int((SECONDS - signal.window) / signal.step + 1e-9) + 1, _FEWEST)
        self.person = 0  # goes up whenever what was heard so far no longer counts
        self._signals: list[np.ndarray] = []  # `_wanted` of each class, in the classes' order
        self._since: float | None = None
        self.stage, self._note = "ready", ""

    @property
    def is_under_way(self) -> bool:
        return self.stage != "done" and (self.stage != "ready" or bool(self._signals))

    @property
    def is_calibrated(self) -> bool:
        """Or in no need of it."""
        return self.stage == "done" or not (self.is_needed or self.is_under_way)

    def begin(self, label: int) -> None:
        """The person has started on that class. A press that arrives twice counts once."""
        with self._lock:
            if self.stage == "ready" and label == len(self._signals) // self._wanted:
                self.stage, self._since, self._note = "settling", None, ""

    def reset(self) -> None:
        with self._lock:
            self._signals, self.stage, self._note = [], "ready", ""
            self.person += 1

    def pause(self) -> None:
        """After a lost signal, nobody knows whether the person is still in that class."""
        with self._lock:
            if self.stage in ("settling", "collecting"):
                self.stage, self._note = "ready", _INTERRUPTED

    def hear(self, window: Window) -> None:
        with self._lock:
            if self.stage not in ("settling", "collecting"):
                return
            if self._since is None:
                self._since = window.end + _SETTLE
            if window.end >= self._since:
                self.stage = "collecting"
            if window.onset >= self._since and window.signal is not None:
                self._signals.append(window.signal)
                done, more = divmod(len(self._signals), self._wanted)
                if not more:
                    self.stage = "fitting" if done == len(self._model.classes) else "ready"

    def fit(self) -> Calibration | None:
        """Once every class has been heard. It can take a while, and a reset meanwhile voids it."""
        with self._lock:
            if self.stage != "fitting":
                return None
            person, signals = self.person, np.array(self._signals)
        fitted = fine_tuned(self._model, signals, np.arange(len(signals)) // self._wanted)
        with self._lock:
            if person != self.person:
                return None
            self._signals, self.stage = [], "done"
        return fitted

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            label, heard = divmod(len(self._signals), self._wanted)
            return {
                "stage": self.stage,
                "label": label,
                "share": heard / self._wanted,
                "seconds": (self._wanted - heard) * self._model.signal.step,
                "note": self._note,
                "calibrated": self.is_calibrated,
                "under_way": self.is_under_way,
            }
