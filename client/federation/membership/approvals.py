"""The studies and queries that were offered to this site, and which of them it approved."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from client.federation.membership.home import Home
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge
from study.audit import timestamp
from study.query_schema import Proposal
from study.schema import SHORT_HASH, Table

_KEPT_OFFERS = 20  # so that a coordinator cannot fill the disk
State = Literal["offered", "approved", "withdrawn", "finished"]


class Offer(Table):
    format: Literal[1] = 1
    state: State
    since: str
    study: Proposal

    @property
    def hash(self) -> str:
        return self.study.hash

    @property
    def approved(self) -> bool:
        return self.state == "approved"


class Approvals:
    def __init__(self, home: Home) -> None:
        self._audit, self._folder = home.audit, home.path / "studies"

    def listed(self) -> list[Offer]:
        """Without the damaged, which approve nothing and must not keep a site from withdrawing."""
        offers = []
        for path in self._folder.glob("*.json"):
            with suppress(InputError):
                offers.append(_read(path))
        return sorted(offers, key=lambda offer: offer.since)

    def latest(self) -> Offer | None:
        """The study that the coordinator asked about last."""
        with suppress(FileNotFoundError, InputError):
            return self.find((self._folder / "latest").read_text("ascii", "replace"))
        return None

    def state(self, study: Proposal) -> State | None:
        path = self._folder / f"{study.hash}.json"
        return _read(path).state if path.exists() else None

    def find(self, digits: str) -> Offer:
        digits, offers = digits.strip().lower(), self.listed()
        if len(digits) < SHORT_HASH:
            raise InputError(f"Give at least {SHORT_HASH} digits of the study's hash.")
        if found := [offer for offer in offers if offer.hash.startswith(digits)]:
            return found[0]
        known = abridge(offer.hash[:SHORT_HASH] for offer in offers) or "none"
        raise InputError(f"No study with the hash {digits} was offered here. Offered: {known}.")

    def note(self, study: Proposal) -> None:
        """Keep a study that the coordinator offers, for someone here to read."""
        with self._audit.lock:
            if self.state(study) is None:
                for old in [o for o in self.listed() if o.state == "offered"][:-_KEPT_OFFERS]:
                    (self._folder / f"{old.hash}.json").unlink()
                self.set(study, "offered")
            marker = self._folder / "latest"
            if not marker.exists() or marker.read_bytes() != study.hash.encode():
                write_atomically(marker, study.hash.encode())

    def set(self, study: Proposal, state: State) -> None:
        offer = {"format": 1, "state": state, "since": timestamp()}
        content = json.dumps(offer | {"study": json.loads(study.shared_json())}, indent=1)
        with self._audit.lock:
            self._audit.append(state, study=study.hash)
            self._folder.mkdir(exist_ok=True)
            write_atomically(self._folder / f"{study.hash}.json", content.encode())

    def withdraw(self, digits: str) -> None:
        """Takes effect first, and without needing room on the disk or a sound log."""
        study = self.find(digits).study
        (self._folder / f"{study.hash}.json").unlink()
        self.set(study, "withdrawn")


def _read(path: Path) -> Offer:
    try:
        if (offer := Offer.model_validate_json(path.read_bytes())).hash == path.stem:
            return offer
    except ValidationError:
        pass
    raise InputError(f"{path} was changed, or is from a later fedeeg. Remove it and approve anew.")


def withdraw_approved(home: Home, digits: str | None) -> list[str]:
    """From the study with that hash, or from all. Returns the short hashes of those left."""
    approvals = Approvals(home)
    chosen = [approvals.find(digits)] if digits else approvals.listed()
    hashes = [offer.hash[:SHORT_HASH] for offer in chosen if offer.approved]
    for one in hashes:
        approvals.withdraw(one)
    return hashes
