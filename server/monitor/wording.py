"""A study's state in words, for the page and the terminal alike."""

from dataclasses import dataclass

from fedeeg.formatting import decimal
from server.monitor.status import Fault, Progress, Status
from study.diagnosis.wording import summary_lines
from study.messages import REASONS, Refusal
from study.privacy.accounting import rounded_up, spent, trust_in_words
from study.query_schema import Query
from study.schema import SHORT_HASH, Study

_SHOWN_FAULTS = 10


@dataclass(frozen=True)
class SiteRow:
    name: str
    state: str
    rounds: int
    loss: float | None


def site_rows(status: Status) -> list[SiteRow]:
    rounds = status.progress.rounds if status.progress else []
    delivered = status.progress.delivered if status.progress else {}
    rows = []
    for name in sorted({*status.sites, *(name for record in rounds for name in record.sites)}):
        losses = [record.sites[name] for record in rounds if name in record.sites]
        state = "has the model" if name in delivered else status.sites.get(name, "revoked")
        if losses and status.progress and status.progress.is_query:
            state = "answered"
        rows.append(SiteRow(name, state, len(losses), losses[-1] if losses else None))
    return rows


def failures(progress: Progress) -> list[Fault]:
    """Without the wait for approvals, which is no failure and shows in each site's state."""
    waiting = REASONS[Refusal.UNAPPROVED]
    return [fault for fault in progress.faults if fault.reason != waiting or fault.round > 1]


def query_privacy(query: Query) -> str:
    masking = (
        "Sums are masked: the coordinator sees only their total."
        if query.federation.secure_aggregation
        else "The coordinator sees each site's sums."
    )
    if not (budget := query.privacy):
        return f"No differential privacy: sums are exact, and can reveal who took part. {masking}"
    return (
        f"Each site adds its own noise, for epsilon {budget.epsilon:g} per {budget.unit} at delta "
        f"{decimal(budget.delta)}. {masking}"
    )


def privacy_spent(progress: Progress) -> str:
    if progress.is_query:
        return query_privacy(Query.model_validate(progress.study))
    study = Study.model_validate(progress.study)
    masking = (
        "Updates are masked: the coordinator sees only their sum."
        if study.federation.secure_aggregation
        else "The coordinator sees each site's update."
    )
    if not (study.privacy and (so_far := spent(study, len(progress.rounds)))):
        sent = "sums" if study.from_sums else "weights"
        return f"No differential privacy: {sent} can reveal something of the data. {masking}"
    return (
        f"The finished rounds spent epsilon {rounded_up(so_far['epsilon'])} of "
        f"{study.privacy.epsilon:g} per {study.privacy.unit}, at delta "
        f"{decimal(study.privacy.delta)}. "
        f"{trust_in_words(so_far)} "
        f"Each site's ledger has its own figure. Losses, sizes and scores are withheld. {masking}"
    )


def status_lines(status: Status) -> list[str]:
    state = "running" if status.running else "not running"
    lines = [f"{status.federation} at {status.address} is {state}."]
    lines.append(status.doing if status.running else f"Last news: {status.doing}")
    lines += [f"Live page: {status.page}"] if status.page else []
    if (progress := status.progress) and progress.is_query:
        state = "answered" if progress.rounds else "not answered"
        lines += [f"\nQuery {progress.hash[:SHORT_HASH]}: {state}.", privacy_spent(progress)]
    elif progress:
        lines.append(
            f"\nStudy {progress.hash[:SHORT_HASH]}, {progress.study['model']['name']}: "
            f"{len(progress.rounds)} of {progress.study['federation']['rounds']} rounds done."
        )
        lines.append(privacy_spent(progress))
        if scores := progress.cross_validation:
            lines += summary_lines(scores, progress.study["classes"])
    lines.append("\nSites:" if status.sites else "\nNo site is admitted.")
    for row in site_rows(status):
        loss = "" if row.loss is None else f", last loss {row.loss:.3f}"
        trains = bool(progress and not progress.is_query)
        lines.append(f"  {row.name}: {row.state}" + f" (rounds: {row.rounds}{loss})" * trains)
    if faults := failures(progress)[-_SHOWN_FAULTS:] if progress else []:
        lines.append("\nLatest failures:")
        lines += [f"  {f.time}, round {f.round}: {f.site} {f.reason}." for f in faults]
    if status.knocks:
        lines.append("\nCould not connect:")
        lines += [f"  {who}: {why}" for who, why in status.knocks.items()]
    return lines
