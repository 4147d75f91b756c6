"""The commands by which a site joins, decides and checks. Heavy imports wait until one runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedeeg.terminal import (
    CommandLine,
    Device,
    ExpectedHash,
    Threads,
    Where,
    confirm,
    log_line,
    option,
    say,
)

if TYPE_CHECKING:
    from client.federation.membership.home import Home

app = CommandLine()

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]


def _open(folder: Path) -> "Home":
    from client.federation.membership.home import open_home

    return open_home(folder)


@app.command()
def join(
    folder: Folder,
    invitation: Annotated[Path, typer.Argument(metavar="INVITATION.toml")],
    name: Annotated[
        str | None,
        option("NAME", "This site's name. Default: the one that it has, or else the invitation's."),
    ] = None,
    fingerprint: Annotated[
        str | None,
        option("TEXT", "The invitation's fingerprint, as the coordinator told it to you."),
    ] = None,
    new_key: Annotated[
        bool,
        typer.Option(
            "--new-key", help="Make a new key, because this site's was lost, seen or revoked."
        ),
    ] = False,
) -> None:
    """Ask to join the federation that invited you. The same command tries again."""
    from client.federation import application
    from client.federation.join import accept_invitation
    from study.network.enrolment import Invitation, read_invitation
    from study.network.prompts import fingerprint_check, typed

    check, paper = fingerprint_check(fingerprint), read_invitation(invitation)
    if isinstance(paper, Invitation):
        return say(accept_invitation(folder, paper, name=name, new_key=new_key, check=check))
    if fingerprint is not None:
        check(paper.identity, paper.federation)
    call = application.apply(folder, paper, name=name, new_key=new_key)
    say(
        f"The request has reached {paper.federation} at {paper.address}. Ring the coordinator on "
        f"a number that you know, and read out this code:\n  {call.code}"
    )
    if answer := typed("The answer that they read back (or Enter, for later)"):
        return say(application.confirm(folder, answer))
    say("To join, give the answer that they read back to fedeeg-site confirm FOLDER ANSWER")


@app.command(name="confirm")
def confirm_answer(
    folder: Folder, answer: Annotated[list[str], typer.Argument(metavar="ANSWER")]
) -> None:
    """Finish joining, with the answer that the coordinator read out."""
    from client.federation import application

    say(application.confirm(folder, " ".join(answer)))


@app.command()
def group(
    folder: Folder,
    code: Annotated[
        str | None,
        option("TEXT", "Confirm the group, with the code that every other site told you."),
    ] = None,
) -> None:
    """Show the federation's sites and their code, or confirm them for masked studies."""
    from client.federation.membership.group import confirm_group, fetch_group

    home = _open(folder)
    found = fetch_group(home) if code is None else confirm_group(home, code)
    for site, standing in found.rows:
        say(f"{site.fingerprint}  {site.site}: {standing}")
    say(f"The group's code:\n  {found.code}")
    if not found.is_confirmed:
        say(
            "Hear it from every site in the group, and never through the coordinator. Then give "
            "the code that they told you to --code."
        )
    else:
        say("This group is confirmed." if found.others else "No other site is admitted yet.")


@app.command()
def profile(
    folder: Folder,
    send: Annotated[bool, typer.Option("--send", help="Send it without being asked.")] = False,
) -> None:
    """Show this site's profile, and send it to the coordinator if you wish.

    A profile holds the names of your classes, the channels that all your labelled recordings have,
    their lowest sampling rate, and whether each person has one class.
    """
    home = _open(folder)
    from client.federation.profile import described, make_profile, send_profile

    made = make_profile(folder)
    say("\n".join(f"{label}: {text}" for label, text in described(made).items()))
    if not send:
        confirm("Send this to the coordinator?", instead="--send to send it")
    send_profile(home, made)
    say("Sent.")


@app.command(interrupted="Stopped. This site can rejoin at any time.")
def start(
    folder: Folder,
    device: Where = Device.auto,
    threads: Threads = 1,
) -> None:
    """Connect to the coordinator and take part in approved studies, without a console.

    It runs until you stop it, says what it waits for, and reconnects by itself.
    """
    home = _open(folder)
    from client.federation.local_data import recordings_in
    from client.federation.node.service import serve

    serve(home, recordings_in(home), device=device.value, threads=threads, say=log_line)


@app.command()
def approve(
    folder: Folder,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    hash: Annotated[
        str | None, option("HASH", "Approve the study with this hash, without being asked.")
    ] = None,
    base: Annotated[
        Path | None, option("FILE", "The file of the study's base. Default bases need none.")
    ] = None,
) -> None:
    """Read what a study or query would send, and decide.

    Without a file or --hash, it shows the one that was offered last.
    """
    home = _open(folder)
    from client.federation.consent.review import review
    from client.federation.consent.study_summary import bulleted
    from client.federation.membership.approvals import Approvals
    from study.query_schema import kind_of
    from study.schema import SHORT_HASH

    proposal, summary = review(home, study, hash, base)
    say(bulleted(summary) + "\n")
    short = proposal.hash[:SHORT_HASH]
    if hash is None:
        confirm(f"Approve this {kind_of(proposal).lower()}?", instead=f"--hash {short} to approve")
    Approvals(home).set(proposal, "approved")
    say(f"Approved {short}.")


@app.command()
def withdraw(
    folder: Folder,
    hash: Annotated[
        str | None, option("HASH", "The study to withdraw from. Default: every study.")
    ] = None,
) -> None:
    """Take back an approval, at once and also in the middle of a round."""
    from client.federation.membership.approvals import withdraw_approved

    withdrawn = withdraw_approved(_open(folder), hash)
    lines = [f"Withdrew from {one}. No more of its updates leave this site." for one in withdrawn]
    say("\n".join(lines) or "There is no approved study to withdraw from.")


@app.command()
def trust(
    folder: Folder,
    request: Annotated[Path | None, typer.Argument(metavar="[REQUEST.toml]")] = None,
    fingerprint: Annotated[
        str | None, option("TEXT", "That site's fingerprint, as its people told it to you.")
    ] = None,
    remove: Annotated[str | None, option("SITE", "Stop trusting this site.")] = None,
) -> None:
    """Trust one site for masked studies by its request file, or list the trusted ones."""
    from client.federation.membership import peers
    from study.network.enrolment import read_request
    from study.network.prompts import fingerprint_check

    home, check = _open(folder), fingerprint_check(fingerprint)
    for old in peers.accept(home, read_request(request), check) if request else ():
        say(f"This replaces {old.site}'s earlier key, {old.fingerprint}.")
    if remove is not None:
        peers.remove(home, remove)
    lines = [f"  {peer.fingerprint}  {peer.site}" for peer in peers.trusted(home)]
    say("\n".join(["Trusted for secure aggregation:", *(lines or ["  no other site"])]))


@app.command()
def budget(folder: Folder) -> None:
    """Show how much privacy this site has spent, and how much remains."""
    from client.federation.consent.budget import budget_lines

    say("\n".join(budget_lines(_open(folder))))


@app.command()
def status(folder: Folder) -> None:
    """Show this site's federation and its studies."""
    from client.federation.status import status_lines

    say("\n".join(status_lines(_open(folder))))


@app.command()
def doctor(folder: Folder) -> None:
    """Find what keeps this site from connecting.

    It checks the address, the certificate, the port, the version, this site's key and the clock.
    Your clock may be 5 seconds ahead of the coordinator's, or 5 minutes behind. The exit status is
    2 if there is a problem.
    """
    from client.federation.status import examine
    from study.network.prompts import print_findings

    print_findings(examine(_open(folder)))


@app.command()
def verify(
    folder: Folder,
    expect: ExpectedHash = None,
) -> None:
    """Check that the audit log and the privacy ledger have not been changed."""
    from client.federation.status import verify_records

    say(verify_records(_open(folder), expect))
