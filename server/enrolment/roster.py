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

    def admit(self, request: Request) -> None:
        with self._audit.lock:
            for entry in self._audit.read():  # it outlasts a roster that was begun anew
                if entry["event"] == "revoked" and entry["fingerprint"] == request.fingerprint:
                    raise InputError(
                        f"This key was revoked on {entry['time']}, and stays so. The site can "
                        "make another with python -m client join --new-key."
                    )
            for member in self.admitted().values():
                if member.key == request.key and member.name == request.site:
                    return
                clash = member.key == request.key or fold(member.name) == fold(request.site)
                if clash:
                    raise InputError(
                        f"{member.name!r} is admitted with this name or key. Revoke it first, or "
                        "have the new site join with another --name."
                    )
            new = Member(name=request.site, key=request.key, admitted=timestamp())
            self._write("admitted", new, [*self.everyone(), new])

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
