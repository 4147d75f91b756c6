"""A session without a protocol or a page. Another program shows the stimuli and sends markers."""

import time
from collections.abc import Callable, Iterable

from client.acquisition.lsl.headset import Headset
from client.acquisition.lsl.inlet import Block
from client.acquisition.recorder.session import Session
from fedeeg.aliases import Say
from fedeeg.errors import abridge

_TELL_EVERY = 10.0  # seconds, so that a loose electrode does not fill the terminal


class Capture(Session):
    """It begins with the first sample, and lasts for `seconds` or until it is interrupted."""

    def __init__(self, task: str, seconds: float, clock: Callable[[], float]) -> None:
        super().__init__(task, [], 0, clock)
        self.facts = {"protocol": None, "stamped_on_arrival": False}
        self._seconds, self._told, self._tell_at = seconds, "", 0.0

    def _connected(self, headset: Headset, block: Block) -> None:
        super()._connected(headset, block)
        if self.zero is None:
            self.zero = float(block.times[0])
            self._finish_at = self.zero + self._seconds
            self.facts["started"] = round(time.time() - (self._clock() - self.zero), 4)

    def _assess(self, recent: Iterable[Block], say: Say) -> bool:
        if (assessed := super()._assess(recent, say)) and self._clock() >= self._tell_at:
            faulty = [f"{c['name']} ({c['fault']})" for c in self._status["channels"] if c["fault"]]
            news = self._status["problem"] or f"Unusable: {abridge(faulty, 8)}." * bool(faulty)
            if news != self._told:
                say(f"Warning: {news}" if news else "Every channel is usable again.")
                self._told, self._tell_at = news, self._clock() + _TELL_EVERY
        return assessed
