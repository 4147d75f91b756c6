"""A log in which each line holds the hash of the one before, so that a change shows.

A second file names the last line, because a chain alone does not show that its end was cut off.
"""

import hashlib
import json
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.system.files import patiently

FORMAT = 1
Entry = dict[str, Any]


class DamagedError(InputError):
    """The log is not as it was written."""


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def _hash(entry: Entry) -> str:
    body = {key: value for key, value in entry.items() if key != "hash"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


class Log:
    """Safe between threads and processes. Hold `lock` to read and append as one step."""

    def __init__(self, path: Path) -> None:
        self.path, self._head = path, path.with_suffix(".head")
        self.lock = FileLock(path.with_name(f".{path.stem}.lock"))
        self._entries: list[Entry] = []
        self._verified = b""  # the lines that `_entries` came from

    def read(self) -> list[Entry]:
        """Every entry, verified."""
        with self.lock:
            content = self.path.read_bytes() if self.path.exists() else b""
            # A line without its end was cut short by a crash. The head shows if it was whole once.
            whole = content[: content.rfind(b"\n") + 1]
            known = whole.startswith(self._verified)
            entries = list(self._entries) if known else []
            for line in whole[len(self._verified) * known :].split(b"\n")[:-1]:
                entries.append(self._checked(line, entries))
            self._check_head(entries)
            self._entries, self._verified = entries, whole
            return entries

    def append(self, event: str, **details: Any) -> None:
        """On disk when this returns."""
        with self.lock:
            entries = self.read()
            entry = {"format": FORMAT, "n": len(entries) + 1, "time": timestamp(), "event": event}
            entry |= details | {"previous": entries[-1]["hash"] if entries else None}
            entry = json.loads(json.dumps(entry, allow_nan=False))
            entry["hash"] = _hash(entry)
            file = patiently(lambda: self.path.open("ab"), self.path)
            try:
                with file:
                    file.truncate(len(self._verified))
                    file.write(json.dumps(entry).encode() + b"\n")
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(self.path)) from error
            head = {key: entry[key] for key in ("format", "n", "hash")}
            write_atomically(self._head, json.dumps(head).encode())

    def _checked(self, line: bytes, before: list[Entry]) -> Entry:
        try:
            entry = json.loads(line)
            previous = before[-1]["hash"] if before else None
            # Comparing the text catches a key given twice, which parses as if it were unchanged.
            whole = entry["hash"] == _hash(entry) and json.dumps(entry).encode() == line.rstrip()
            sound, version = whole and entry["previous"] == previous, int(entry["format"])
        except (ValueError, KeyError, TypeError, RecursionError):
            sound = False
        if not sound:
            raise self._damaged(f"line {len(before) + 1} was changed, or one before it removed")
        if version > FORMAT:
            raise InputError(f"{self.path} has log format {version}. Upgrade fedeeg to read it.")
        return entry

    def _check_head(self, entries: list[Entry]) -> None:
        if not self._head.exists():
            if len(entries) > 1:
                raise self._damaged(f"{self._head.name}, which names its last line, is missing")
            return
        try:
            head = json.loads(self._head.read_bytes())
            sound = head["n"] > 0 and entries[head["n"] - 1]["hash"] == head["hash"]
        except (ValueError, KeyError, TypeError, IndexError):
            sound = False
        if not sound:
            raise self._damaged(f"it does not end as {self._head.name} says: lines are missing")

    def _damaged(self, why: str) -> DamagedError:
        return DamagedError(
            f"{self.path} is damaged: {why}. Restore it and {self._head.name} from a backup."
        )


def verify(log: Log, *, expect: str | None = None) -> str:
    """A sentence for whoever asked. `expect` is a hash that an earlier check gave."""
    if not (entries := log.read()):
        raise DamagedError(f"{log.path} is missing or empty.")
    if expect is not None and expect.strip().lower() not in {entry["hash"] for entry in entries}:
        raise DamagedError(f"No entry of {log.path} has the hash {expect}: it was rewritten.")
    return (
        f"{log.path} is whole: {len(entries)} entries, from {entries[0]['time']} to "
        f"{entries[-1]['time']}.\nLast hash: {entries[-1]['hash']}\n"
        "Keep that hash elsewhere. With --expect it shows later that nothing so far was rewritten."
    )
