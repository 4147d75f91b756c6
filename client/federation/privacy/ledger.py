"""What a site has spent of its privacy, across rounds, restarts and studies."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass

from filelock import FileLock

from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.ledger_check import checked_entries
from client.federation.privacy.receipts import Receipt, Receipts
from fedeeg.aliases import Json
from study.audit import Entry
from study.messages import Order, Refusal, RefusedError, Update
from study.privacy.accounting import Mechanism, calibrate
from study.query.sums import mechanism
from study.query_schema import Budget, Proposal, Query
from study.schema import Privacy, Study
from study.secure_aggregation.protocol import session_of

_SLACK = 1 + 1e-9  # so that three studies at 0.1 fit a cap of 0.3


@dataclass(frozen=True, kw_only=True)
class Spending:
    """One study's."""

    unit: str | None  # None: without differential privacy
    rounds: int
    epsilon: float = 0
    epsilon_alone: float = 0  # if no other site added its share of the noise
    delta: float = 0
    scores: int = 0  # how often scores on held-out people left


class Ledger:
    def __init__(self, home: Home, version: Callable[[], str] = str) -> None:
        """`version` changes with the recordings, so that no stale update is sent again."""
        self._home, self._log, self._receipts = home, home.ledger, Receipts(home)
        self._version = version

    def open(self) -> str:
        """Only for a site that joins for the first time. Returns the hash of its first entry."""
        if not self._log.read():
            self._log.append("opened", id=secrets.token_hex(16))  # no other site's is the same
        return self._log.read()[0]["hash"]

    def spending(self) -> dict[str, Spending]:
        """By the hash of the study."""
        studies = defaultdict(list)
        for entry in checked_entries(self._home)[1:]:
            studies[entry["study"]].append(entry)
        return {study: _spending(entries) for study, entries in studies.items()}

    def exact_answers(self) -> dict[str, str]:
        """The digests of the answers to queries without noise, by query and in order of time."""
        unprotected = (e for e in checked_entries(self._home) if e["event"] == "unprotected")
        return {entry["study"]: entry["update"] for entry in unprotected if "update" in entry}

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
        """The order's update. It is charged before it is made, and only a stored one is free."""
        study, receipts = order.study, self._receipts
        asked = hashlib.sha256(session_of(order).order + self._version().encode()).hexdigest()
        with FileLock(self._home.path / ".release.lock"):
            self.spending()  # a damaged ledger stops the site
            if stored := receipts.stored(study.hash, asked):
                return stored
            entry = self._unused(study) or self._charge_round(order)
            try:
                update = train()
            except Exception:  # the coordinator will hear of it, so it was an answer too
                receipts.write(study.hash, Receipt(entry=entry))
                raise
            if study.shares_noise:  # in two sums, the same share would cancel
                receipts.write(study.hash, Receipt(entry=entry))
            else:
                receipts.store(study.hash, entry, asked, update)
            return update

    def _unused(self, study: Study) -> str | None:
        """The study's last charge, if the site was stopped before anything came of it."""
        receipt = self._receipts.of(study.hash)
        own = [entry["hash"] for entry in self._of(study)]
        return receipt.entry if receipt and receipt.unused and [receipt.entry] == own[-1:] else None

    def _charge_round(self, order: Order) -> str:
        study, details = order.study, {"round": order.round}
        with self._home.audit.lock:
            if not (privacy := study.privacy):
                self._require_allowance(study)
                return self._append("unprotected", study, details, unused=True)
            self.require_round(study, privacy)
            cost = _cost(calibrate(privacy, study.federation.rounds), privacy)
            return self._append("charge", study, details | cost, unused=True)

    def charge_query(self, query: Query, digest: str) -> None:
        """For the answer with that digest. A query can have no other."""
        with self._home.audit.lock:
            own = self._of(query)
            if any(entry["update"] != digest for entry in own):
                raise RefusedError(Refusal.ANSWERED, "This query was given another answer before.")
            if own:
                return
            self.require_room(query)
            cost = _cost(mechanism(query.privacy), query.privacy) if query.privacy else {}
            details = {"round": 1, "update": digest} | cost
            self._append("charge" if cost else "unprotected", query, details)

    def note_scores(self, study: Study) -> None:
        """Those that are asked for again are the same, and are listed once."""
        with self._home.audit.lock:
            if [entry["event"] for entry in self._of(study)[-1:]] != ["scores"]:
                self._append("scores", study, {})

    def _of(self, study: Proposal) -> list[Entry]:
        return [entry for entry in checked_entries(self._home) if entry.get("study") == study.hash]

    def _append(self, event: str, study: Proposal, details: Json, *, unused: bool = False) -> str:
        """The audit log and a receipt name the entry, so no other ledger can pass for this."""
        self._log.append(event, study=study.hash, **details)
        entry = self._log.read()[-1]
        self._receipts.write(study.hash, Receipt(entry=entry["hash"], unused=unused))
        self._home.audit.append("charged", line=entry["n"], ledger=entry["hash"])
        return entry["hash"]

    def require_round(self, study: Proposal, privacy: Privacy | Budget) -> None:
        self.require_room(study)
        if (own := self.spending().get(study.hash)) and own.rounds >= study.federation.rounds:
            raise RefusedError(
                Refusal.BUDGET,
                f"This study has spent its epsilon of {privacy.epsilon:g} per {privacy.unit}. "
                "To run it anew, the coordinator must change its seed.",
            )

    def _require_allowance(self, study: Study) -> None:
        """Without privacy, each approval allows as many updates as the study has rounds."""
        notes, entries = self._home.audit.read(), checked_entries(self._home)
        lines = [note["line"] for note in notes if note["event"] == "charged"]
        # An audit log that was begun anew has no notes of the ledger's first lines.
        latest, before = min(lines, default=len(entries) + 1) - 1, 0
        for note in notes:
            if note["event"] == "charged":
                latest = note["line"]
            elif (note["event"], note.get("study")) == ("approved", study.hash):
                before = latest
        since = entries[before:]
        sent = sum((e["event"], e.get("study")) == ("unprotected", study.hash) for e in since)
        if sent >= study.federation.rounds:
            raise RefusedError(
                Refusal.BUDGET,
                f"The coordinator asks for more than the {study.federation.rounds} updates that "
                "were approved. If it has a good reason, approve the study again.",
            )


def _cost(used: Mechanism, privacy: Privacy | Budget) -> Json:
    return asdict(used) | {"unit": privacy.unit, "delta": privacy.delta}


def _spending(entries: list[Entry]) -> Spending:
    charges = [entry for entry in entries if entry["event"] == "charge"]
    if not charges:
        scores = sum(entry["event"] == "scores" for entry in entries)
        return Spending(unit=None, rounds=len(entries) - scores, scores=scores)
    first, rounds = charges[0], len(charges)
    used = Mechanism(
        noise=min(entry["noise"] for entry in charges),  # a later release may calibrate otherwise
        rate=first["rate"],
        steps=first["steps"],
        honest_sites=first.get("honest_sites"),
    )
    return Spending(
        unit=first["unit"],
        rounds=rounds,
        epsilon=used.epsilon(rounds, first["delta"]),
        epsilon_alone=used.alone.epsilon(rounds, first["delta"]),
        delta=first["delta"],
    )
