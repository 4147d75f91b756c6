"""What a site's `status` and `doctor` tell."""

from collections import Counter
from collections.abc import Iterator

from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy.ledger_check import checked_entries
from fedeeg.errors import InputError
from fedeeg.processes import is_running
from study import audit
from study.network import diagnostics
from study.network.diagnostics import Finding
from study.network.identity import public_pem
from study.query_schema import Query
from study.schema import SHORT_HASH


def rounds_sent(home: Home) -> dict[str, int]:
    """By each study's or query's hash."""
    sent = (e for e in home.audit.read() if e["event"] == "sent" and "round" in e)
    return Counter(study for study, _ in {(entry["study"], entry["round"]) for entry in sent})


def status_lines(home: Home) -> list[str]:
    invitation, entries, sent = home.invitation, home.audit.read(), rounds_sent(home)
    lines = [
        f"{home.name} is {'running' if is_running(home.path) else 'not running'}. It belongs to "
        f"{invitation.federation} at {invitation.address}.",
        f"Its fingerprint: {home.request.fingerprint}",
    ]
    for offer in Approvals(home).listed():
        rounds, short = sent.get(offer.hash, 0), offer.hash[:SHORT_HASH]
        if isinstance(offer.study, Query):
            answered = "Its sums were sent." if rounds else "No sums were sent."
            lines.append(f"Query {short}: {offer.state} on {offer.since}. {answered}")
            continue
        lines.append(
            f"Study {short}, {offer.study.model.name}: {offer.state} on {offer.since}. "
            f"Rounds trained: {rounds} of {offer.study.federation.rounds}."
        )
        if (results := home.path / "results" / short).exists():
            lines.append(f"  Results: {results}")
    if refused := [entry for entry in entries[-1:] if entry["event"] == "refused"]:
        lines.append(f"Last refusal, {refused[0]['time']}: {refused[0]['why']}")
    return lines


def verify_records(home: Home, expect: str | None) -> str:
    told, entries = audit.verify(home.audit, expect=expect), checked_entries(home)
    return f"{told}\nThe ledger is whole and this site's own. It has {len(entries) - 1} entries."


def examine(home: Home) -> Iterator[Finding]:
    from client.federation.privacy.ledger import Ledger

    yield from diagnostics.check_installation([home.key_file])
    try:
        least = home.policy.min_subjects
        yield Finding("ok", f"The site's terms can be read. They ask for at least {least} people.")
        yield Finding("ok", f"The audit log is whole, with {len(home.audit.read())} entries.")
        yield Finding("ok", f"The ledger is whole. Studies in it: {len(Ledger(home).spending())}.")
    except InputError as error:
        yield Finding("problem", str(error))
    yield from diagnostics.check_connection(home.invitation, public_pem(home.key))
