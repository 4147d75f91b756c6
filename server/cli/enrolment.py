"""The commands that create a federation and let sites in. Heavy imports wait until one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedeeg.errors import InputError
from fedeeg.terminal import CommandLine, option, plain_console, say

if TYPE_CHECKING:
    from server.enrolment.home import Federation

app = CommandLine()

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]
Site = Annotated[str, typer.Argument(metavar="SITE")]
Certificate = Annotated[
    Path | None,
    option("FILE", "Use your institution's certificate, from this file with its chain."),
]
Key = Annotated[Path | None, option("FILE", "That certificate's private key.")]
Authority = Annotated[
    Path | None, option("FILE", "The root certificate that vouches for it, which sites will trust.")
]


def opened(folder: Path) -> "Federation":
    from server.enrolment.home import open_federation

    return open_federation(folder)


def _print_invitation(federation: "Federation") -> None:
    from study.network.identity import fingerprint

    say(
        f"Invite each site with fedeeg-server invite {federation.path} SITE\n"
        f"To exchange files instead, send them {federation.path / 'invitation.toml'}, and tell "
        "them its fingerprint by another way:"
        f"\n  {fingerprint(federation.invitation.identity)}"
    )


@app.command()
def init(
    folder: Folder,
    address: Annotated[
        str, option("HOST:PORT", "The address at which sites will reach this computer.")
    ],
    name: Annotated[
        str | None, option("NAME", "The federation's name. Default: the folder's.")
    ] = None,
    listen: Annotated[
        str | None, option("HOST:PORT", "Where to listen, if a proxy passes the address on.")
    ] = None,
    certificate: Certificate = None,
    key: Key = None,
    authority: Authority = None,
) -> None:
    """Create a federation, with a certificate authority of its own unless you bring one."""
    from server.enrolment.home import create_federation, own_certificate

    own = own_certificate(certificate, key, authority)
    _print_invitation(create_federation(folder, address=address, name=name, listen=listen, own=own))


@app.command()
def renew(
    folder: Folder,
    address: Annotated[
        str | None,
        option(
            "HOST:PORT",
            "Move the federation to this address. Sites then join again with their keys, "
            "and approve a running study again.",
        ),
    ] = None,
    certificate: Certificate = None,
    key: Key = None,
    authority: Authority = None,
) -> None:
    """Replace the certificate. A running coordinator uses the new one at once."""
    from server.enrolment import home

    federation = opened(folder)
    before = federation.invitation
    renewed = home.renew(federation, address, home.own_certificate(certificate, key, authority))
    if renewed.invitation == before:
        say("Renewed. Sites need do nothing.")
    else:
        say("Renewed. Start the coordinator anew, and have sites join again.")
        _print_invitation(renewed)


@app.command()
def invite(
    folder: Folder,
    site: Site,
    days: Annotated[float, option("N", "The days until the invitation expires. Default: 7.")] = 7,
    out: Annotated[
        Path | None,
        option("FILE", "The file to write. Default: invitation-SITE.toml in the current folder."),
    ] = None,
) -> None:
    """Write an invitation for one site. It works once, while the coordinator is running."""
    from fedeeg.atomic import write_atomically
    from server.enrolment.invitations import Invitations
    from study.file import flat_toml

    invitation = Invitations(opened(folder)).invite(site, days)
    write_atomically(out := out or Path(invitation.file_name), flat_toml(invitation), private=True)
    typed = invitation.site if invitation.site.isalnum() else "SITE"  # shells differ in quoting
    say(
        f"Send {out} to {invitation.site} alone. It works once, until {invitation.expires}.\n"
        "The coordinator must be running when they use it. When they ring, run "
        f"fedeeg-server admit {folder} {typed}"
    )


@app.command()
def cancel(folder: Folder, site: Site) -> None:
    """Cancel a site's invitation, or turn down the request that came by it."""
    from server.enrolment.invitations import Invitations

    ended = Invitations(opened(folder)).cancel(site)
    say(f"The {'request of' if ended.request else 'invitation for'} {ended.site} is {ended.state}.")


@app.command()
def admit(
    folder: Folder,
    request: Annotated[str, typer.Argument(metavar="SITE|REQUEST.toml")],
    code: Annotated[str | None, option("DIGITS", "The code that the site read out.")] = None,
    fingerprint: Annotated[
        str | None, option("TEXT", "The request file's fingerprint, as the site told it to you.")
    ] = None,
) -> None:
    """Let in a site that you invited, or one that sent a file."""
    from server.enrolment.invitations import Invitations
    from study.network.enrolment import read_request
    from study.network.prompts import fingerprint_check, typed

    federation, file = opened(folder), Path(request)
    is_file = fingerprint is not None or file.suffix == ".toml" or file.is_file()
    if code is None and is_file:
        asked = read_request(file)
        fingerprint_check(fingerprint)(asked.key, asked.site)
        federation.roster.admit(asked)
        return say(f"Admitted {asked.site}.")
    if fingerprint is not None:
        raise InputError("Give --code for a site that you invited, or --fingerprint for a file.")
    invited = (invitations := Invitations(federation)).find(request)
    if not (code := code or typed(f"The code that {invited.site} reads out")):
        raise InputError("Nothing was changed. Give --code with the one that the site read out.")
    say(invitations.admit(invited.id, code))


@app.command()
def revoke(folder: Folder, site: Site) -> None:
    """Shut a site out, at once and also in the middle of a round.

    Name the site, or give its fingerprint. Its key is never admitted again.
    """
    say(f"Revoked {opened(folder).roster.revoke(site).name}.")


@app.command()
def sites(folder: Folder) -> None:
    """List the sites, the open invitations and the requests that wait."""
    from server.enrolment.invitations import Invitations

    federation, console = opened(folder), plain_console()
    invitations = Invitations(federation)
    answers = invitations.answers()
    for member in federation.roster.everyone():
        when = f"revoked  {member.revoked}" if member.revoked else f"admitted {member.admitted}"
        answer = None if member.revoked else answers.get(member.key)
        note = f"  (answer {answer})" if answer else ""
        console.print(f"{member.fingerprint}  {when}  {member.name}{note}")
    for one in invitations.listed():
        if not one.ended:
            about = f"as {one.request.site}" if one.request else f"until {one.expires}"
            console.print(f"Invitation {one.id} for {one.site}, {about}: {one.state}")
    if not federation.roster.everyone():
        console.print("No site yet.")
    _print_invitation(federation)
