"""Whether a ledger is this site's own and its latest, going by the site's other records."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from client.federation.membership.home import Home
from client.federation.privacy.receipts import Receipts
from study.audit import DamagedError, Entry

_KEPT_BY_FIRST = ("last-updates", "answers")
_APART = 60  # seconds between an entry and the audit log's note of it


def checked_entries(home: Home) -> list[Entry]:
    with home.audit.lock:
        entries = home.ledger.read()
        witness = next(_witnesses(home, entries), None)
    if witness or not entries:
        why = f"{witness} tells of an entry that it lacks" if entries else "it is missing or empty"
        raise DamagedError(
            f"{home.ledger.path} is not this site's latest ledger: {why}. So what this site has "
            "spent is unknown. Restore its latest copy."
            + " If an earlier release was stopped just as it wrote that file, nothing of it has "
            "left, and you may remove it." * bool(witness and witness.parent.name in _KEPT_BY_FIRST)
        )
    return entries


def _witnesses(home: Home, entries: list[Entry]) -> Iterator[Path]:
    """The records that contradict the ledger."""
    hashes = {entry["hash"] for entry in entries}
    for note in home.audit.read():
        if "ledger" in note:
            fits = note["ledger"] in hashes
        else:
            fits = note["event"] != "charged" or _fits_first_release(note, entries)
        if not fits:
            yield home.audit.path
    yield from (path for path, receipt in Receipts(home).all() if receipt.entry not in hashes)
    # The first release wrote no receipts, but it kept what it sent.
    sent = {(entry.get("study"), entry.get("update")) for entry in entries}
    for path in sorted(home.path.glob("last-updates/[!.]*")):
        if (path.name, _start(path)[32:].hex()) not in sent:
            yield path
    studies = {study for study, _ in sent}
    for path in sorted(home.path.glob("answers/*.json")):
        if path.stem not in studies and _start(path).startswith(b'{"format":1,'):
            yield path


def _fits_first_release(note: Entry, entries: list[Entry]) -> bool:
    """Its notes give only the number of the ledger's line, and so only the time can be compared."""
    if note["line"] > len(entries):
        return False
    first, second = (
        datetime.fromisoformat(one["time"].removesuffix(" UTC"))
        for one in (entries[note["line"] - 1], note)
    )
    return abs((second - first).total_seconds()) <= _APART


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)
