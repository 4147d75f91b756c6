"""Listing, starting, following and ending studies and queries, and handing out their results."""

from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, File, Page, Visit, inside, link
from server.console.desk import Desk
from server.console.drafts import whole_number
from server.planning import catalogue
from server.planning.wording import about, rows
from study.file import to_toml


def studies(desk: Desk, visit: Visit) -> Page:
    damaged: list[str] = []
    values = {"desk": desk, "rows": rows(desk.federation, desk.status, damaged.append)}
    return Page("server/console/templates/studies.html.jinja", values | {"damaged": damaged})


def study(desk: Desk, visit: Visit) -> Page:
    desk.require_loaded(visit)
    from server.monitor.page import report_values
    from server.planning.fit import cautions, duties, fits

    federation, status = desk.federation, desk.status
    entry = catalogue.find(federation, visit.text("hash"))
    state, progress = entry.state(status), entry.progress(status)
    found = fits(federation, entry.proposal)
    chosen = run.rules.sites if (run := entry.run) else None
    sites = {
        fit.site: status.sites.get(fit.site, "offline")
        for fit in found
        if chosen is None or fit.site in chosen or fit.site in progress.took_part
    }
    if state != "running":  # their states are then about another study
        sites = {
            name: "offline" if own == "offline" else "connected" for name, own in sites.items()
        }
    changes = {"progress": progress, "sites": sites}
    values = report_values(status.model_copy(update=changes), live=True) | {
        "desk": desk,
        "entry": entry,
        "state": state,
        "about": about(entry.proposal),
        "run": run,
        "fits": found,
        "cautions": cautions(entry.proposal, found),
        "duties": duties(entry.proposal),
        "after_ending": catalogue.after_ending(entry),
        "lacking": sorted(set(sites) - set(progress.delivered)),
        "study_toml": to_toml(entry.proposal),
    }
    return Page("server/console/templates/study.html.jinja", values, tab="studies")


def start(desk: Desk, visit: Visit) -> Done:
    entry = catalogue.find(federation := desk.federation, visit.text("hash"))
    deadline = visit.number("deadline", "The deadline")
    rules = catalogue.checked_rules(
        federation,
        entry.proposal,
        sites=visit.texts("site"),
        wait_for_all=visit.text("wait") != "quorum",
        quorum=whole_number(visit, "quorum", "The quorum"),
        **({} if deadline is None else {"deadline": deadline}),
    )
    catalogue.enqueue(entry, rules)
    return Done(link("study", hash=entry.name), "", {"study": entry.proposal.hash, **dict(rules)})


def end(desk: Desk, visit: Visit) -> Done:
    entry = catalogue.find(desk.federation, visit.text("hash"))
    catalogue.end(desk.federation, entry.name)  # the page then says what that means
    return Done(link("study", hash=entry.name), "", {"study": entry.proposal.hash})


def download(desk: Desk, visit: Visit) -> File:
    entry, name = catalogue.find(desk.federation, visit.text("hash")), visit.text("file")
    if name not in entry.results:
        raise InputError(f"This {entry.kind} has no result named {name!r:.80}.")
    path = inside(desk.folder, str((entry.folder / name).relative_to(desk.folder)))
    return File(name, path.read_bytes())


VIEWS = {"studies": studies, "study": study, "download": download}
ACTIONS = {"start": start, "end": end}
