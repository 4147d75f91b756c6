"""The coordinator's command line. Heavy imports wait, so that `--help` is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedeeg.terminal import CommandLine, log_line, option, plain_console, say

if TYPE_CHECKING:
    from server.enrolment.home import Federation

app = CommandLine()

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]
Certificate = Annotated[Path | None, option("FILE", "Your own certificate, with its chain.")]
Key = Annotated[Path | None, option("FILE", "Its private key.")]
Authority = Annotated[Path | None, option("FILE", "The root certificate that vouches for it.")]
Deadline = Annotated[
    float, option("SECONDS", "For a site's answer. Default: 600.", min=1, max=10**7)
]
Quorum = Annotated[
    int | None, option("N", "Sites that a round needs. Default: most, and two.", min=1)
]
PagePort = Annotated[int, option("PORT", "Of the live page. Default: 8444.", min=0, max=65_535)]


@app.callback(no_args_is_help=True)
def main() -> None:
    """Coordinate a federation of real sites. FOLDER holds its keys, records and results."""


def _open(folder: Path) -> "Federation":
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

    federation = _open(folder)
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

    federation, asked = _open(folder), read_flat_toml(request, Request)
    fingerprint_check(fingerprint)(asked.key, asked.site)
    federation.roster.admit(asked)
    say(f"Admitted {asked.site}.")


@app.command()
def revoke(folder: Folder, site: Annotated[str, typer.Argument(metavar="SITE")]) -> None:
    """Shut a site out, at once and also in mid-round. Name it, or give its fingerprint."""
    say(f"Revoked {_open(folder).roster.revoke(site).name}.")


@app.command()
def sites(folder: Folder) -> None:
    """List the sites, with their fingerprints."""
    federation, console = _open(folder), plain_console()
    for member in federation.roster.everyone():
        when = f"revoked  {member.revoked}" if member.revoked else f"admitted {member.admitted}"
        console.print(f"{member.fingerprint}  {when}  {member.name}")
    console.print("To invite another:" if federation.roster.everyone() else "No site yet.")
    _print_invitation(federation)


@app.command(interrupted="Stopped. The same command continues after the last whole round.")
def start(
    folder: Folder,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    deadline: Deadline = 600,
    quorum: Quorum = None,
    page_port: PagePort = 8444,
) -> None:
    """Run a study to its end. The same command continues one that was stopped.

    Without a study, sites can connect and check their set-up.
    """
    federation = _open(folder)
    from server.service.coordinator import coordinator, stand_by
    from server.service.quorum import QuorumRules
    from server.service.studies import coordinate_study, study_to_run

    resolved = study_to_run(study) if study else None
    with coordinator(federation, say=log_line, page_port=page_port) as started:
        if resolved:
            coordinate_study(started, resolved, QuorumRules(deadline=deadline, quorum=quorum))
        else:
            stand_by(started)


@app.command(interrupted="Stopped. The same command asks again, and needs no new approval.")
def query(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="QUERY.toml")],
    deadline: Deadline = 600,
    quorum: Quorum = None,
    page_port: PagePort = 8444,
) -> None:
    """Ask the sites for band-power means, grand averages or an LDA. Only sums come back."""
    from study.query_schema import read_query

    federation, asked = _open(folder), read_query(file)
    from server.service.coordinator import coordinator
    from server.service.queries import answered, coordinate_query
    from server.service.quorum import QuorumRules

    if results := answered(folder, asked):
        return say(f"This query was answered already: see {results}. To ask anew, change its seed.")
    with coordinator(federation, say=log_line, page_port=page_port) as started:
        coordinate_query(started, asked, QuorumRules(deadline=deadline, quorum=quorum))


@app.command()
def status(
    folder: Folder,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead.")] = False,
) -> None:
    """Show the sites, the rounds, the failures and the privacy spent."""
    from server.monitor.status import read_status
    from server.monitor.wording import status_lines

    found = read_status(_open(folder))
    text = found.model_dump_json(indent=1) if as_json else "\n".join(status_lines(found))
    say(text)


@app.command()
def doctor(folder: Folder) -> None:
    """Find what keeps sites from connecting. The status is 2 if something does."""
    from server.doctor import examine
    from study.network.prompts import print_findings

    print_findings(examine(_open(folder)))


@app.command()
def verify(
    folder: Folder,
    expect: Annotated[str | None, option("HASH", "A last hash that you noted earlier.")] = None,
) -> None:
    """Check that the audit log is as it was written."""
    from study import audit

    say(audit.verify(_open(folder).audit, expect=expect))
