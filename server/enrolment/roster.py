"""The sites that may connect. A running coordinator sees a change at once."""

from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, suggest
from fedeeg.text import fold
from study.audit import Log, timestamp
from study.network.enrolment import Request
from study.network.identity import fingerprint
from study.schema import Table


class Member(Table):
    name: str
    key: str
    admitted: str
    revoked: str | None = None
    signature: str | None = None  # of its request. The first release did not keep it

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.key)


class _File(Table):
    format: Literal[1] = 1
    sites: list[Member]


class Roster:
    def __init__(self, path: Path, audit: Log) -> None:
        self._path, self._audit = path, audit
        self._cached: tuple[object, list[Member]] = (None, [])

    def everyone(self) -> list[Member]:
        """The revoked too."""
        try:
            stat = self._path.stat()
            version = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
            if version != self._cached[0]:
                self._cached = (version, _File.model_validate_json(self._path.read_bytes()).sites)
        except FileNotFoundError:
            return []
        except ValidationError as error:
            raise InputError(
                f"{self._path} is damaged, or from a later fedeeg. Restore it, or remove it and "
                "admit the sites again."
            ) from error
        return self._cached[1]

    def admitted(self) -> dict[str, Member]:
        """By public key."""
        return {member.key: member for member in self.everyone() if not member.revoked}

    def requests(self) -> list[Request]:
        """Of the admitted sites, as they signed them."""
        return [
            Request.model_construct(site=member.name, key=member.key, signature=member.signature)
            for member in self.admitted().values()
            if member.signature
        ]

    def obstacle(self, request: Request) -> tuple[Literal["revoked", "taken"], str] | None:
        """What keeps it out, as a word for the site and a sentence for the coordinator."""
        for entry in self._audit.read():  # it outlasts a roster that was begun anew
            if entry["event"] == "revoked" and entry["fingerprint"] == request.fingerprint:
                return "revoked", (
                    f"This key was revoked on {entry['time']}, and stays so. The site can join "
                    "again with a new key (--new-key, or the box on its page)."
                )
        for member in self.admitted().values():
            if member.key == request.key and member.name == request.site:
                return None
            if member.key == request.key or fold(member.name) == fold(request.site):
                return "taken", (
                    f"{member.name!r} is admitted with this name or key. Revoke it first, or "
                    "have the new site join with another name."
                )
        return None

    def admit(self, request: Request) -> None:
        with self._audit.lock:
            if obstacle := self.obstacle(request):
                raise InputError(obstacle[1])
            if request.key in self.admitted():
                return self.complete(request)
            new = Member(
                name=request.site,
                key=request.key,
                admitted=timestamp(),
                signature=request.signature,
            )
            self._write("admitted", new, [*self.everyone(), new])

    def complete(self, request: Request) -> None:
        """Keep the signature of an admitted site, if it is missing."""
        with self._audit.lock:
            old = self.admitted().get(request.key)
            if old and old.name == request.site and not old.signature:
                new = old.model_copy(update={"signature": request.signature})
                self._write("signed", new, [new if m == old else m for m in self.everyone()])

    def revoke(self, name: str) -> Member:
        with self._audit.lock:
            current = list(self.admitted().values())
            found = [m for m in current if fold(name) in (fold(m.name), m.fingerprint)]
            if not found:
                others = suggest(name, [m.name for m in current]) if current else ""
                raise InputError(f"No admitted site is named {name!r}. {others}".strip())
            ended = found[0].model_copy(update={"revoked": timestamp()})
            self._write("revoked", ended, [ended if m == found[0] else m for m in self.everyone()])
            return ended

    def _write(self, event: str, member: Member, members: list[Member]) -> None:
        self._audit.append(event, site=member.name, fingerprint=member.fingerprint)
        write_atomically(self._path, _File(sites=members).model_dump_json(indent=1).encode())
