"""Inviting, admitting and revoking sites."""

from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, File, Page, Visit, link
from server.console.desk import Desk
from server.enrolment.invitations import DAYS, MAX_DAYS, Invitations
from server.enrolment.profiles import profiles
from study.file import flat_toml
from study.network.enrolment import OneTimeInvitation, read_request, read_upload
from study.network.identity import fingerprint, require_fingerprint


def _invitations(desk: Desk) -> Invitations:
    return Invitations(desk.federation)


def sites(desk: Desk, visit: Visit) -> Page:
    federation = desk.federation
    invitations, invited, answers, problem = Invitations(federation), [], {}, None
    try:  # whatever is wrong with them, the page must still offer to revoke
        invited, answers = invitations.listed(), invitations.answers()
    except InputError as error:
        problem = str(error)
    values = {
        "status": desk.status,
        "members": federation.roster.everyone(),
        "profiles": profiles(federation),
        "invited": [one for one in invited if not one.ended],
        "answers": answers,
        "problem": problem,
        "fingerprint": fingerprint(federation.invitation.identity),
        "days": DAYS,
        "max_days": MAX_DAYS,
    }
    return Page("server/console/templates/sites.html.jinja", values)


def invite(desk: Desk, visit: Visit) -> Done:
    days = visit.number("days", "The number of days")
    made = _invitations(desk).invite(visit.text("site"), DAYS if days is None else days)
    # The secret is stored nowhere, so only this address can show the invitation.
    return Done(link("invitation", secret=made.secret), details={"site": made.site})


def _unused(desk: Desk, visit: Visit) -> OneTimeInvitation:
    invitations, secret = _invitations(desk), visit.text("secret")
    if not (invited := invitations.with_secret(secret)) or invited.state != "unused":
        raise InputError("This invitation was used, was cancelled or has expired. See Sites.")
    return invitations.paper(invited, secret)


def invitation(desk: Desk, visit: Visit) -> Page:
    paper = _unused(desk, visit)
    values = {"invitation": paper, "text": flat_toml(paper).decode()}
    return Page("server/console/templates/sites-invitation.html.jinja", values, tab="sites")


def invitation_file(desk: Desk, visit: Visit) -> File:
    paper = _unused(desk, visit)
    return File(paper.file_name, flat_toml(paper))


def common_invitation(desk: Desk, visit: Visit) -> File:
    return File("invitation.toml", flat_toml(desk.federation.invitation))


def cancel(desk: Desk, visit: Visit) -> Done:
    ended = _invitations(desk).cancel(visit.text("invitation"))
    return Done("sites", f"{ended.site}: {ended.state}.", {"site": ended.site})


def admit(desk: Desk, visit: Visit) -> Done:
    said = _invitations(desk).admit(which := visit.text("invitation"), visit.text("code"))
    return Done("sites", said, {"invitation": which})


def admit_file(desk: Desk, visit: Visit) -> Done:
    if not (file := visit.upload("request")):
        raise InputError("Choose the request.toml that the site sent you.")
    request = read_upload(file.name, file.content, read_request)
    require_fingerprint(request.key, visit.text("fingerprint"), whose=request.site)
    desk.federation.roster.admit(request)
    return Done("sites", f"Admitted {request.site}.", {"site": request.site})


def revoke(desk: Desk, visit: Visit) -> Done:
    name = desk.federation.roster.revoke(visit.text("fingerprint")).name
    return Done("sites", f"Revoked {name}.", {"site": name})


VIEWS = {
    "sites": sites,
    "invitation": invitation,
    "invitation-file": invitation_file,
    "common-invitation": common_invitation,
}
ACTIONS = {
    "invite": invite,
    "cancel-invitation": cancel,
    "admit": admit,
    "admit-file": admit_file,
    "revoke": revoke,
}
