"""What the coordinator is doing, for its log, its page and the status command."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from fedeeg.aliases import Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.processes import is_running
from server.enrolment.home import Federation
from study.audit import timestamp

_KEPT_FAULTS, _KEPT_KNOCKS = 200, 20
_REMINDER = 60  # seconds after which the log says again what is awaited


class RoundRecord(BaseModel):
    number: int
    time: str
    loss: float | None
    sites: dict[str, float | None]  # who took part, and their loss


class Fault(BaseModel):
    time: str
    round: int
    site: str
    reason: str


class Progress(BaseModel):
    """All of a study but its weights. It is kept in the checkpoint."""

    hash: str
    study: dict[str, Any]
    start: str | None = None  # SHA-256 of the model that it started from
    rounds: list[RoundRecord] = []
    faults: list[Fault] = []  # the latest; the audit log has all
    delivered: dict[str, dict[str, float] | None] = {}  # who has the model, and their scores
    cross_validation: dict[str, Any] | None = None  # scores over people, after the last round

    @property
    def is_query(self) -> bool:
        """Then `study` holds the query, whose answer is its one round."""
        return "analysis" in self.study

    @property
    def took_part(self) -> set[str]:
        return {name for record in self.rounds for name in record.sites}


class Status(BaseModel):
    format: Literal[1] = 1
    federation: str
    address: str
    running: bool = False
    page: str | None = None
    doing: str = "Nothing has run yet."
    sites: dict[str, str] = {}  # each admitted site's state
    knocks: dict[str, str] = {}  # failed attempts to connect
    progress: Progress | None = None


class Board:
    def __init__(self, federation: Federation, say: Say) -> None:
        self.federation, self.say = federation, say
        name, address = federation.settings.name, federation.settings.address
        self._status = Status(federation=name, address=address, running=True)
        self._lock = threading.RLock()
        self._said = time.monotonic()
        self._saved = b""

    def snapshot(self) -> Status:
        return self._status  # never changed in place

    def set(self, **changes: Any) -> None:
        with self._lock:
            self._status = self._status.model_copy(update=changes)

    @property
    def progress(self) -> Progress:
        if self._status.progress is None:
            raise RuntimeError("No study is running.")
        return self._status.progress

    def advance(self, **changes: Any) -> None:
        self.set(progress=self.progress.model_copy(update=changes))

    def tell(self, text: str) -> None:
        self.set(doing=text)
        self.say(text)
        self._said = time.monotonic()

    def wait(self, text: str, *, announce: bool = True) -> None:
        """Without `announce`, the log mentions it only once it takes long."""
        if (announce and text != self._status.doing) or time.monotonic() - self._said > _REMINDER:
            self.tell(text)
        self.set(doing=text)

    def fault(self, number: int, site: str, reason: str) -> None:
        fault = Fault(time=timestamp(), round=number, site=site, reason=reason)
        self.advance(faults=[*self.progress.faults, fault][-_KEPT_FAULTS:])
        self.say(f"{site} {reason}.")
        self.record("fault", round=number, site=site, reason=reason)

    def record(self, event: str, **details: Any) -> None:
        self.persist(
            lambda: self.federation.audit.append(event, study=self.progress.hash, **details)
        )

    def persist(self, write: Callable[[], None]) -> None:
        """Outlasts a full disk, so that no round has to be trained again."""
        while True:
            try:
                return write()
            except OSError as error:
                self.wait(f"Waiting until {error.filename} can be written: {error.strerror}.")
                time.sleep(1)

    def knock(self, who: str, why: str) -> None:
        with self._lock:
            self.set(knocks=dict([*self._status.knocks.items(), (who, why)][-_KEPT_KNOCKS:]))

    def forget_knocks(self, *who: str) -> None:
        with self._lock:
            self.set(knocks={k: why for k, why in self._status.knocks.items() if k not in who})

    def save(self) -> None:
        with suppress(OSError):  # the page still shows it
            if (content := self._status.model_dump_json().encode()) != self._saved:
                write_atomically(_path(self.federation), content)
                self._saved = content


def _path(federation: Federation) -> Path:
    return federation.path / "status.json"


def read_status(federation: Federation) -> Status:
    try:
        status = Status.model_validate_json(_path(federation).read_bytes())
    except FileNotFoundError:
        status = Status(federation=federation.settings.name, address=federation.settings.address)
    except ValidationError as error:
        raise InputError(f"{_path(federation)} is damaged. It is safe to remove.") from error
    if is_running(federation.path):
        return status
    sites = {member.name: "offline" for member in federation.roster.admitted().values()}
    return status.model_copy(update={"running": False, "page": None, "sites": sites, "knocks": {}})
