"""Reading an offered study or query, approving it and withdrawing."""

import tempfile
from pathlib import Path

from client.console.remedies import on_a_page
from client.console.site import Site
from client.dataset.folder import open_folder
from client.dataset.stamps import files_key
from client.federation.membership import peers
from client.federation.membership.approvals import Approvals, Offer, withdraw_approved
from client.federation.membership.home import Home
from client.federation.status import rounds_sent
from fedeeg.digest import digest_of
from fedeeg.errors import InputError
from fedeeg.pages.console.edits import version_of
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, Later, Page, Visit, link
from study.file import to_toml
from study.query_schema import kind_of
from study.schema import SHORT_HASH

Sections = dict[str, list[str]]


def studies(site: Site, visit: Visit) -> Page:
    offers = Approvals(site.home).listed()[::-1]
    rounds = rounds_sent(site.home) if offers else {}
    values = {"offers": offers, "rounds": rounds, "kind_of": kind_of, "short": SHORT_HASH}
    return Page("client/console/templates/studies.html.jinja", values)


def _reviewed(home: Home, digits: str, base: Path | None = None) -> Sections:
    from client.federation.consent.review import review  # it imports PyTorch

    return review(home, None, digits, base)[1]


def _terms(home: Home, offer: Offer) -> str:
    """All that the summary rests on. An approval holds only for the summary that was read."""
    partners = [peer.fingerprint for peer in peers.trusted(home)]
    return digest_of(
        [offer.hash, offer.state, offer.since, version_of(home.path / "policy.toml"), *partners]
    )[:16]


def study(site: Site, visit: Visit) -> Page:
    home = site.member()
    offer = Approvals(home).find(visit.text("hash"))
    terms, sections, problem = _terms(home, offer), Sections(), None
    try:  # whatever is wrong, the page must still offer to withdraw
        key = terms, files_key(open_folder(site.folder)), visit.text("base")
        title = "Checking your recordings against the study"
        sections = visit.slow(key, title, lambda job: _reviewed(home, offer.hash))
    except InputError as error:
        problem = on_a_page(str(error))
    values = {
        "offer": offer,
        "kind": kind_of(offer.study).lower(),
        "short": offer.hash[:SHORT_HASH],
        "sections": {title: list(map(on_a_page, texts)) for title, texts in sections.items()},
        "problem": problem,
        "terms": terms,
        "needs_base": bool(problem and getattr(getattr(offer.study, "model", None), "base", None)),
        "settings": to_toml(offer.study),
        "site": home.name,
        "invitation": home.invitation,
    }
    return Page("client/console/templates/study.html.jinja", values, tab="studies")


def approve(site: Site, visit: Visit) -> Later:
    home, digits = site.member(), visit.text("hash")

    def unchanged() -> Offer:
        if _terms(home, offer := Approvals(home).find(digits)) != visit.text("terms"):
            raise InputError(
                "This study's state, your terms or your partners changed since this page was "
                "opened, so nothing was approved. Reload the page and read it again."
            )
        return offer

    def work(job: Job) -> Done:
        _reviewed(home, digits)
        with home.audit.lock:
            offer = unchanged()
            Approvals(home).set(offer.study, "approved")
        said, federation = f"Approved {offer.hash[:SHORT_HASH]}.", offer.study.federation
        if federation.secure_aggregation and len(peers.trusted(home)) + 1 < federation.min_group:
            said += " It is masked, and cannot begin until you confirm the group under Federation."
        return Done("studies", said, {"study": offer.hash})

    unchanged()
    return Later("Approving", work)


def withdraw(site: Site, visit: Visit) -> Done:
    left = withdraw_approved(site.member(), visit.text("hash") or None)
    said = f"Withdrew from {', '.join(left)}. No more of its updates leave this site."
    return Done("studies", said if left else "There is no approved study to withdraw from.")


def add_base(site: Site, visit: Visit) -> Later:
    home, digits = site.member(), visit.text("hash")
    if not (file := visit.upload("base")):
        raise InputError("Choose the base's file, which the coordinator sends you.")

    def work(job: Job) -> Done:
        with tempfile.TemporaryDirectory(dir=home.path, prefix=".") as folder:
            (path := Path(folder, "base.safetensors")).write_bytes(file.content)
            _reviewed(home, digits, path)
        return Done(link("study", hash=digits, base=1), "That is the study's base.")

    return Later("Checking the base", work)


VIEWS = {"studies": studies, "study": study}
ACTIONS = {"approve": approve, "withdraw": withdraw, "add-base": add_base}
