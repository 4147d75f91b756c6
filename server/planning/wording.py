"""The list of studies and queries in words, for the page and the terminal alike."""

from dataclasses import dataclass
from datetime import UTC, datetime

from fedeeg.aliases import Say
from fedeeg.errors import abridge
from server.enrolment.home import Federation
from server.monitor.status import Status
from server.planning.catalogue import State, listed
from study.query_schema import Proposal, Query


@dataclass(frozen=True)
class Row:
    name: str
    kind: str
    about: str
    state: State
    rounds: str
    changed: str


def about(proposal: Proposal) -> str:
    if isinstance(proposal, Query):
        parts = [f"means for {abridge(proposal.analysis.groups, 4)}"]
    else:
        more = ["others"] * (len(proposal.classes) > 4)
        parts = [f"{' or '.join(proposal.classes[:4] + more)}, with {proposal.model.name}"]
    parts += ["masked"] * proposal.federation.secure_aggregation
    parts += [f"epsilon {proposal.privacy.epsilon:g}"] if proposal.privacy else []
    return ", ".join(parts)


def rows(federation: Federation, status: Status, warn: Say) -> list[Row]:
    found = []
    for entry in listed(federation, warn):
        done, total = len(entry.progress(status).rounds), entry.proposal.federation.rounds
        found.append(
            Row(
                name=entry.name,
                kind=entry.kind,
                about=about(entry.proposal),
                state=entry.state(status),
                rounds=f"{done} of {total}" if entry.kind == "study" else "",
                changed=f"{datetime.fromtimestamp(entry.changed, UTC):%Y-%m-%d %H:%M} UTC",
            )
        )
    return found
