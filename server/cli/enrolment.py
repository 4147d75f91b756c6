"""The commands that create a federation and let sites in. Heavy imports wait until one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedeeg.terminal import CommandLine, option, plain_console, say

if TYPE_CHECKING:
    from server.enrolment.home import Federation

app = CommandLine()

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]
Certificate = Annotated[Path | None, option("FILE", "Your own certificate, with its chain.")]
Key = Annotated[Path | None, option("FILE", "Its private key.")]
Authority = Annotated[Path | None, option("FILE", "The root certificate that vouches for it.")]


def opened(folder: Path) -> "Federation":
    from server.enrolment.home import open_federation

    return open_federation(folder)


def _print_invitation(federation: "Federation") -> None:
    from study.network.identity import fingerprint

    say(
        f"Send {federation.path / 'invitation.toml'} to each site. Tell them its fingerprint by "
        f"another way:\n  {fingerprint(federation.invitation.identity)}"
    )


@app.command()
def init(
    folder: Folder,
    address: Annotated[str, option("HOST:PORT", "Where sites will connect.")],
    name: Annotated[str | None, option("NAME", "Default: the folder's.")] = None,
    listen: Annotated[str | None, option("HOST:PORT", "Where to listen behind a proxy.")] = None,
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
    address: Annotated[str | None, option("HOST:PORT", "A new address.")] = None,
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
def admit(
    folder: Folder,
    request: Annotated[Path, typer.Argument(metavar="REQUEST.toml")],
    fingerprint: Annotated[str | None, option("TEXT", "The one that the site told you.")] = None,
) -> None:
    """Let a site in."""
    from study.network.enrolment import Request, read_flat_toml
    from study.network.prompts import fingerprint_check

    federation, asked = opened(folder), read_flat_toml(request, Request)
    fingerprint_check(fingerprint)(asked.key, asked.site)
    federation.roster.admit(asked)
    say(f"Admitted {asked.site}.")


@app.command()
def revoke(folder: Folder, site: Annotated[str, typer.Argument(metavar="SITE")]) -> None:
    """Shut a site out, at once and also in mid-round. Name it, or give its fingerprint."""
    say(f"Revoked {opened(folder).roster.revoke(site).name}.")


@app.command()
def sites(folder: Folder) -> None:
    """List the sites, with their fingerprints."""
    federation, console = opened(folder), plain_console()
    for member in federation.roster.everyone():
        when = f"revoked  {member.revoked}" if member.revoked else f"admitted {member.admitted}"
        console.print(f"{member.fingerprint}  {when}  {member.name}")
    console.print("To invite another:" if federation.roster.everyone() else "No site yet.")
    _print_invitation(federation)
