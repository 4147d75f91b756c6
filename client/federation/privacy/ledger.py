"""What a site has spent of its privacy, across rounds, restarts and studies."""

import hashlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import safetensors.torch

from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from fedeeg.atomic import write_atomically
from study.audit import DamagedError, Entry
from study.messages import Order, Refusal, RefusedError, Update
from study.privacy.accounting import Mechanism, calibrate
from study.privacy.protocol import session_of
from study.query.sums import mechanism
from study.query_schema import Budget, Proposal, Query
from study.schema import Privacy

_SLACK = 1 + 1e-9  # so that three studies at 0.1 fit a cap of 0.3


@dataclass(frozen=True, kw_only=True)
class Spending:
    """One study's."""

    unit: str | None  # None: without differential privacy
    rounds: int
    epsilon: float = 0
    delta: float = 0


class Ledger:
    """The audit log notes each charge too, which shows a ledger put back to an earlier copy."""

    def __init__(self, home: Home, version: Callable[[], str] = str) -> None:
        """`version` changes with the recordings, so that no stale update is sent again."""
        self._home, self._log = home, home.ledger
        self._version = version

    def open(self) -> None:
        """Only for a site that joins for the first time."""
        if not self._log.read():
            self._log.append("opened")

    def _entries(self) -> list[Entry]:
        with self._home.audit.lock:
            entries = self._log.read()
            noted = [
                entry["line"] for entry in self._home.audit.read() if entry["event"] == "charged"
            ]
        if len(entries) < max(noted, default=1):
            raise DamagedError(
                f"{self._log.path} is missing, or older than the audit log, so what this site has "
                "spent is unknown. Restore its latest copy."
            )
        return entries

    def spending(self) -> dict[str, Spending]:
        """By the hash of the study."""
        studies = defaultdict(list)
        for entry in self._entries()[1:]:
            studies[entry["study"]].append(entry)
        return {study: _spending(entries) for study, entries in studies.items()}

    def total(self, unit: str | None, *, without: str = "") -> tuple[float, float]:
        """Epsilon and delta. Studies add up, which holds however each was chosen."""
        own = [s for study, s in self.spending().items() if s.unit == unit and study != without]
        return sum(s.epsilon for s in own), sum(s.delta for s in own)

    def require_room(self, study: Proposal) -> None:
        """For the whole study, so that none is begun that cannot be finished."""
        policy, privacy = self._home.policy, study.privacy
        epsilon, delta = self.total(privacy.unit if privacy else None, without=study.hash)
        if not privacy or policy.max_epsilon is None:
            return
        spent = self.spending()
        for other in (o.study for o in Approvals(self._home).listed() if o.approved):
            if other.hash != study.hash and other.privacy and other.privacy.unit == privacy.unit:
                so_far = spent.get(other.hash, Spending(unit=None, rounds=0))
                epsilon += other.privacy.epsilon - so_far.epsilon
                delta += other.privacy.delta - so_far.delta
        for name, used, cost, cap in (
            ("epsilon", epsilon, privacy.epsilon, policy.max_epsilon),
            ("delta", delta, privacy.delta, policy.max_delta),
        ):
            if used + cost > cap * _SLACK:
                raise RefusedError(
                    Refusal.BUDGET,
                    f"This study costs {name} {cost:g} per {privacy.unit}. Others have spent or "
                    f"been promised {used:.3g}, and max_{name} in policy.toml is {cap:g}.",
                )

    def release(self, order: Order, train: Callable[[], Update]) -> Update:
        """The order's update, after its charge is on disk."""
        study = order.study
        if not study.privacy:
            update = train()
            with self._home.audit.lock:
                self._entries()
                self._append("unprotected", study, order.round)
            return update
        # Kept before it is charged: after a crash the same bytes go out, and cost nothing more.
        asked = _digest(session_of(order).order + self._version().encode())
        outbox = self._home.path / "last-updates" / study.hash
        if not (content := _kept(outbox, asked)):
            self.require_round(study, study.privacy)
            update = train()
            content = safetensors.torch.save(update.sums if study.from_sums else update.weights)
            outbox.parent.mkdir(exist_ok=True)
            write_atomically(outbox, asked + _digest(content) + content, private=True)
        with self._home.audit.lock:
            if all(entry.get("update") != _digest(content).hex() for entry in self._entries()):
                self.require_round(study, study.privacy)
                cost = asdict(calibrate(study.privacy, study.federation.rounds))
                cost |= {"unit": study.privacy.unit, "delta": study.privacy.delta}
                self._append("charge", study, order.round, update=_digest(content).hex(), **cost)
        sent = safetensors.torch.load(content)
        return Update(weights={}, sums=sent) if study.from_sums else Update(weights=sent)

    def charge_query(self, query: Query, digest: str) -> None:
        """For the answer with that digest. A query can have no other."""
        with self._home.audit.lock:
            earlier = [e["update"] for e in self._entries() if e.get("study") == query.hash]
            if earlier and earlier != [digest]:
                raise RefusedError(Refusal.ANSWERED, "This query was given another answer before.")
            if earlier:
                return
            if not (budget := query.privacy):
                return self._append("unprotected", query, 1, update=digest)
            self.require_room(query)
            cost = asdict(mechanism(budget)) | {"unit": budget.unit, "delta": budget.delta}
            self._append("charge", query, 1, update=digest, **cost)

    def _append(self, event: str, study: Proposal, number: int, **details: object) -> None:
        self._log.append(event, study=study.hash, round=number, **details)
        self._home.audit.append("charged", line=len(self._log.read()))

    def require_round(self, study: Proposal, privacy: Privacy | Budget) -> None:
        self.require_room(study)
        if (own := self.spending().get(study.hash)) and own.rounds >= study.federation.rounds:
            raise RefusedError(
                Refusal.BUDGET,
                f"This study has spent its epsilon of {privacy.epsilon:g} per {privacy.unit}. "
                "To run it anew, the coordinator must change its seed.",
            )


def _kept(outbox: Path, asked: bytes) -> bytes | None:
    with suppress(FileNotFoundError):
        kept = outbox.read_bytes()
        if kept[:64] == asked + _digest(kept[64:]):
            return kept[64:]
    return None


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _spending(entries: list[Entry]) -> Spending:
    first = entries[0]
    if first["event"] == "unprotected":
        return Spending(unit=None, rounds=len(entries))
    noise = min(entry["noise"] for entry in entries)  # a later release may calibrate otherwise
    used = Mechanism(noise=noise, rate=first["rate"], steps=first["steps"])
    epsilon = used.epsilon(len(entries), first["delta"])
    return Spending(unit=first["unit"], rounds=len(entries), epsilon=epsilon, delta=first["delta"])
