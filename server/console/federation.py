"""Creating the federation, its state at a glance, and its health."""

import socket
import time
from contextlib import suppress

from fedeeg.errors import InputError, explained
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, Later, Page, Visit
from server.console.desk import Desk
from server.doctor import examine
from server.enrolment import home
from server.enrolment.invitations import Invitations
from server.planning.wording import rows
from study import audit
from study.network.address import DEFAULT_PORT
from study.network.diagnostics import Finding

_FRESH_SECONDS = 60  # for which the doctor's findings are shown again


def overview(desk: Desk, visit: Visit) -> Page:
    if not desk.exists:
        values = {"folder": desk.folder, "host": socket.gethostname(), "port": DEFAULT_PORT}
        return Page("server/console/templates/create.html.jinja", values)
    federation, status = desk.federation, desk.status
    members = sorted(member.name for member in federation.roster.admitted().values())
    asking = []
    with suppress(InputError):  # the page Sites says what is wrong with them
        asking = [one.site for one in Invitations(federation).listed() if one.state == "waiting"]
    values = {
        "desk": desk,
        "status": status,
        "asking": asking,
        "address": federation.address,
        "sites": {name: status.sites.get(name, "offline") != "offline" for name in members},
        "rows": rows(federation, status, lambda text: None),
        "lines": list(desk.lines)[::-1],
    }
    return Page("server/console/templates/overview.html.jinja", values)


def create(desk: Desk, visit: Visit) -> Later:
    listen = visit.text("listen") or None
    name, address = visit.text("name"), visit.text("address")
    created = home.create_federation(desk.folder, address=address, name=name, listen=listen)

    def work(job: Job) -> Done:
        desk.settle()
        return Done("", f"Created {created.settings.name}.")

    return Later("Opening the port for sites", work)


def health(desk: Desk, visit: Visit) -> Page:
    federation = desk.federation

    def work(job: Job) -> tuple[str, list[Finding]]:
        desk.settle()
        try:  # whatever is wrong, the page must still offer to renew
            findings = list(examine(federation))
        except (InputError, OSError) as error:
            findings = [Finding("problem", explained(error))]
        return audit.timestamp(), findings

    key = "doctor", desk.checks, time.monotonic() // _FRESH_SECONDS
    when, findings = visit.slow(key, "Checking the federation", work)
    values = {
        "desk": desk,
        "when": when,
        "findings": findings,
        "address": federation.address,
        "can_renew": federation.authority_key.exists(),
    }
    return Page("server/console/templates/health.html.jinja", values)


def check(desk: Desk, visit: Visit) -> Done:
    desk.checks += 1
    return Done("health", "Checked again.")


def renew(desk: Desk, visit: Visit) -> Later:
    federation = desk.federation
    before = federation.invitation
    has_moved = home.renew(federation, visit.text("address") or None, None).invitation != before

    def work(job: Job) -> Done:
        desk.settle()
        desk.checks += 1
        if not has_moved:
            return Done("health", "Renewed the certificate. Sites need do nothing.")
        restart = " Start the other coordinator on this folder anew." * desk.is_taken
        return Done("health", f"Moved. Each site must join again, and keeps its key.{restart}")

    return Later("Renewing the certificate", work)


def verify(desk: Desk, visit: Visit) -> Done:
    said = audit.verify(desk.federation.audit, expect=visit.text("expect") or None)
    return Done("health", said.replace("With --expect", "Entered here,"))


VIEWS = {"": overview, "health": health}
ACTIONS = {"create": create, "check": check, "renew": renew, "verify": verify}
