"""Joining a federation, sending a profile, and confirming the other sites."""

import secrets
from collections.abc import Callable
from typing import TypeVar

from client.console.site import Site
from client.dataset.folder import open_folder
from client.dataset.stamps import files_key
from client.federation import application
from client.federation.join import accept_invitation
from client.federation.membership import peers
from client.federation.membership.group import confirm_group, fetch_group
from client.federation.profile import described, last_sent, make_profile, send_profile
from client.federation.status import examine
from fedeeg.errors import InputError, explained
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, File, Later, Page, Visit, link
from study.file import flat_toml
from study.network.codes import hashed
from study.network.diagnostics import problems
from study.network.enrolment import (
    Invitation,
    OneTimeInvitation,
    read_invitation,
    read_request,
    read_upload,
)
from study.network.identity import FingerprintCheck, require_fingerprint

T = TypeVar("T")


def federation(site: Site, visit: Visit) -> Page:
    home, faults = site.home, []

    def tried(read: Callable[[], T]) -> T | None:
        """Whatever is damaged, the page must still offer to join anew."""
        try:
            return read()
        except (InputError, OSError) as error:
            faults.append(explained(error))
            return None

    applied = tried(lambda: application.pending(home))
    member = tried(lambda: (home.invitation, home.request)) if home.has_joined else None
    findings = site.connection() if member else []
    is_reached = bool(findings) and not problems(findings)
    values = {
        "applied": applied,
        "member": member,
        "findings": findings,
        "is_reached": is_reached,
        "group": tried(lambda: fetch_group(home)) if is_reached else None,
        "trusted": (member and tried(lambda: peers.trusted(home))) or [],
        "sent": member and last_sent(home),
        "faults": list(dict.fromkeys(faults)),
    }
    return Page("client/console/templates/federation.html.jinja", values)


def _as_typed(visit: Visit) -> FingerprintCheck:
    def check(pem: str, whose: str) -> None:
        if not (told := visit.text("fingerprint")):
            raise InputError(
                f"This file needs the fingerprint of {whose}. Ask them for it by telephone, and "
                "type it under More choices. An invitation that was made for your site needs none."
            )
        require_fingerprint(pem, told, whose=whose)

    return check


def _invitation(visit: Visit) -> Invitation | OneTimeInvitation:
    file, text = visit.upload("file"), visit.text("text")
    if bool(file) == bool(text):
        raise InputError("Choose the invitation's file, or paste its text, but not both.")
    file = file or File("the pasted text", text.encode())
    return read_upload(file.name, file.content, read_invitation)


def join(site: Site, visit: Visit) -> Done:
    paper, check = _invitation(visit), _as_typed(visit)
    name, new_key = visit.text("name") or None, visit.flag("new_key")
    if isinstance(paper, Invitation):
        with site.paused():
            said = accept_invitation(site.folder, paper, name=name, new_key=new_key, check=check)
        return Done("federation", said)
    if visit.text("fingerprint"):
        check(paper.identity, paper.federation)
    application.apply(site.folder, paper, name=name, new_key=new_key)
    return Done("federation")


def send_again(site: Site, visit: Visit) -> Done:
    if applied := application.pending(site.home):
        name = visit.text("name") or None
        application.apply(site.folder, applied.invitation, name=name, new_key=visit.flag("new_key"))
    return Done("federation")


def confirm_answer(site: Site, visit: Visit) -> Done:
    with site.paused():
        return Done("federation", application.confirm(site.folder, visit.text("answer")))


def abandon(site: Site, visit: Visit) -> Done:
    application.abandon(site.folder)
    return Done("federation", "The request is dropped. To join, you need a new invitation.")


def request_file(site: Site, visit: Visit) -> File:
    return File("request.toml", flat_toml(site.member().request))


def profile(site: Site, visit: Visit) -> Page:
    home, key = site.member(), ("profile", files_key(open_folder(site.folder)))
    made = visit.slow(key, "Reading your recordings", lambda job: make_profile(site.folder))
    values = {
        "rows": described(made),
        "shown": hashed(made.model_dump(), home.invitation.identity),
        "federation": home.invitation.federation,
        "is_sent": (sent := last_sent(home)) and sent.profile == made,
    }
    return Page("client/console/templates/federation-profile.html.jinja", values, tab="federation")


def share_profile(site: Site, visit: Visit) -> Later:
    def work(job: Job) -> Done:
        home, made = site.member(), make_profile(site.folder)
        if hashed(made.model_dump(), home.invitation.identity) != visit.text("shown"):
            raise InputError(
                "The profile or the federation has changed since it was shown, so nothing was "
                "sent. Look at it again."
            )
        send_profile(home, made)
        return Done("federation", "The profile was sent.")

    return Later("Sending the profile", work)


def trust_group(site: Site, visit: Visit) -> Done:
    if not visit.flag("heard"):
        raise InputError("Hear the code from every site in the list first, and tick the box.")
    group = confirm_group(site.member(), visit.text("code"), shown=visit.text("shown"))
    return Done("federation", "The group is confirmed.", {"code": group.code})


def trust_file(site: Site, visit: Visit) -> Done:
    if not (file := visit.upload("request")):
        raise InputError("Choose the request.toml that the other site sent you.")
    peer = read_upload(file.name, file.content, read_request)
    replaced = peers.accept(site.member(), peer, _as_typed(visit))
    said = f"You trust {peer.site}." + " This replaces its earlier key." * bool(replaced)
    return Done("federation", said, {"site": peer.site})


def distrust(site: Site, visit: Visit) -> Done:
    peers.remove(site.member(), visit.text("fingerprint"))
    return Done("federation", "That site is no longer trusted.")


def examine_site(site: Site, visit: Visit) -> Done:
    return Done(link("doctor", run=secrets.token_hex(4)))


def doctor(site: Site, visit: Visit) -> Page:
    home, key = site.member(), ("doctor", visit.text("run"))
    values = {"findings": visit.slow(key, "Checking this site", lambda job: list(examine(home)))}
    return Page("client/console/templates/federation-doctor.html.jinja", values, tab="federation")


VIEWS = {
    "federation": federation,
    "request-file": request_file,
    "profile": profile,
    "doctor": doctor,
}
ACTIONS = {
    "join": join,
    "send-request": send_again,
    "confirm-answer": confirm_answer,
    "abandon-request": abandon,
    "send-profile": share_profile,
    "confirm-group": trust_group,
    "trust-file": trust_file,
    "distrust": distrust,
    "examine-site": examine_site,
}
