"""What the live page shows. A prediction expires by itself, whatever else goes wrong."""

import threading
import time
from collections import deque
from dataclasses import asdict
from typing import Any

from client.acquisition.stream import Marker
from client.inference.live.predictor import Prediction

HISTORY = 120  # seconds
_MARKERS = 6  # that are shown
GRACE = 3.0  # seconds that a prediction may be late; a device can send two at a time


class Display:
    def __init__(self, step: float) -> None:
        self._step, self._lock = step, threading.Lock()
        self._history: deque[tuple[float, list[float] | None]] = deque(
            maxlen=round(HISTORY / step) + 1
        )
        self._latest: Prediction | None = None
        self._markers: deque[tuple[float, str]] = deque(maxlen=_MARKERS)
        self._source, self._expires = "", 0.0
        self.state, self.message = "waiting", "Looking for the signal."

    def show(self, prediction: Prediction, source: str, *, age: float = 0.0) -> None:
        known, made = prediction.probabilities, time.monotonic() - age
        with self._lock:
            self._history.append((made, None if known is None else known.tolist()))
            self._latest, self._source = prediction, source
            self._expires = made + self._step + GRACE
            self.message = prediction.window.problem
            self.state = "ok" if known is not None else "bad" if self.message else "withheld"

    def mark(self, marker: Marker, *, age: float) -> None:
        with self._lock:
            self._markers.appendleft((time.monotonic() - age, marker.shown))

    def blank(self, state: str, message: str) -> None:
        with self._lock:
            self._latest, self.state, self.message = None, state, message

    def forget(self) -> None:
        """What was shown of the last person."""
        with self._lock:
            self._history.clear()
            if self._latest:
                self._latest, self.state, self.message = None, "withheld", ""

    def snapshot(self) -> dict[str, Any]:
        now = time.monotonic()
        with self._lock:
            state, message, latest = self.state, self.message, self._latest
            if latest and now > self._expires:
                state, message, latest = "lost", "No fresh prediction has been made.", None
            history = [[made - now, known] for made, known in self._history]
            markers = [[now - made, text] for made, text in self._markers]
        window = latest.window if latest else None
        return {
            "state": state,
            "message": message,
            "source": self._source,
            "probabilities": history[-1][1] if latest else None,
            "doubt": latest.doubt if latest and state == "ok" else "",
            "channels": list(map(asdict, window.channels)) if window else [],
            "used": window.used if window else [],
            "interpolated": window.interpolated if window else [],
            "history": history,
            "markers": markers,
        }
