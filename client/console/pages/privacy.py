"""The site's policy and budget, and all that has left it."""

from typing import Any

from client.console.site import Site
from client.federation.membership.policy import DRAFT, Policy
from fedeeg.errors import InputError
from fedeeg.pages.console.edits import editing, version_of
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, File, Later, Page, Visit
from fedeeg.system.private import private_folder
from study.schema import SHORT_HASH
from study.validation import validate

_PER_PAGE = 100
_SWITCHES = ("share_scores", "require_dp", "require_secure_aggregation")
_NUMBERS = {
    "min_subjects": "The fewest people",
    "held_out": "The share held out",
    "max_epsilon": "The cap on epsilon",
    "max_delta": "The cap on delta",
    "min_group": "The fewest sites",
    "honest_partners": "The sites that you count on",
}


def privacy(site: Site, visit: Visit) -> Page:
    from client.federation.consent.budget import budget_lines  # it imports PyTorch

    home = site.home
    path = home.path / "policy.toml"
    values = {
        "version": version_of(path),
        "policy": home.policy if home.has_joined or path.exists() else Policy(),
        "budget": budget_lines(home) if home.has_joined else ["Nothing has been spent."],
    }
    return Page("client/console/templates/privacy.html.jinja", values)


def save_policy(site: Site, visit: Visit) -> Done:
    home = site.home
    wanted: dict[str, Any] = {key: visit.flag(key) for key in _SWITCHES}
    for key, label in _NUMBERS.items():
        number = visit.number(key, label)
        is_count = (
            number is not None
            and Policy.model_fields[key].annotation is int
            and number.is_integer()
        )
        wanted[key] = int(number or 0) if is_count else number
    wanted["unit"] = visit.text("unit") or None
    if wanted["max_epsilon"] and not wanted["unit"]:
        raise InputError("For a cap on epsilon, choose what must be protected.")
    if wanted["max_delta"] is not None and not wanted["max_epsilon"]:
        raise InputError("A cap on delta needs a cap on epsilon.")
    private_folder(home.path)
    with editing(
        home.path / "policy.toml",
        visit.text("version"),
        lambda keys: validate(Policy, keys, what="policy"),
        blank=DRAFT,
    ) as policy:
        for key, value in wanted.items():
            if value is None:
                policy.pop(key, None)
            elif policy.get(key) != value:
                policy[key] = value
    return Done("privacy", "Your terms are saved, and apply at once.", {"policy": wanted})


def sent(site: Site, visit: Visit) -> Page:
    """The audit log, newest first: all of it, or only what was sent."""
    home, everything = site.home, visit.flag("all")
    entries = home.audit.read()[::-1] if home.path.exists() else []
    entries = [
        one for one in entries if everything or one["event"] in ("sent", "refused", "joined")
    ]
    first = max(int(visit.number("first", "The first entry") or 0), 0)
    values = {
        "entries": entries[first : first + _PER_PAGE],
        "count": len(entries),
        "first": first,
        "per_page": _PER_PAGE,
        "everything": everything,
        "short": SHORT_HASH,
    }
    return Page("client/console/templates/sent.html.jinja", values, tab="privacy")


def audit_log(site: Site, visit: Visit) -> File:
    with (log := site.member().audit).lock:
        return File(log.path.name, log.path.read_bytes())


def verify(site: Site, visit: Visit) -> Later:
    def work(job: Job) -> Done:
        from client.federation.status import verify_records

        return Done("sent", verify_records(site.member(), visit.text("expect") or None))

    return Later("Checking the audit log and the ledger", work)


VIEWS = {"privacy": privacy, "sent": sent, "audit-log": audit_log}
ACTIONS = {"save-policy": save_policy, "verify": verify}
