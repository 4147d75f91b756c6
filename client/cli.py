"""A site's command line. Heavy imports wait until a command runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from client.analysis import cli as analysis
from client.live import cli as live
from client.prediction import cli as prediction
from study.terminal import Device, command_line, option, plain_console, plain_errors

app = command_line()
for commands in (prediction, live, analysis):
    app.add_typer(commands.app)

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]


@app.callback(no_args_is_help=True)
def main() -> None:
    """Prepare a site's EEG recordings and train on them. FOLDER is the one that holds them.

    Only start and doctor use the network, and only to reach the coordinator. live and record
    look for LSL streams on this machine, and on hosts that you name.
    """


@app.command()
def init(folder: Folder) -> None:
    """Write a commented first draft of FOLDER/site.toml from the recordings there."""
    with plain_errors():
        from client.site.draft import write_draft

        plain_console().print(
            f"Wrote {write_draft(folder)}. Open it, check the subjects and add the labels.\n"
            "Then run python -m client inspect on the folder."
        )


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH")],
    study: Annotated[Path | None, option("STUDY.toml", "Say whether it fits this study.")] = None,
    page: Annotated[
        Path | None, option("FILE.html", "Write traces, spectra and head maps.")
    ] = None,
    sfreq: Annotated[float | None, option("HZ", "The true rate of text files.", min=1)] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead.")] = False,
) -> None:
    """Show what is in a recording or a site's folder, what is dropped and why.

    The status is 2 if nothing could be read, or if it does not fit the study.
    """
    with plain_errors():
        from client.inspection.command import run_inspection

        fits = run_inspection(path, study=study, page=page, sfreq=sfreq, as_json=as_json)
    raise typer.Exit(0 if fits else 2)


@app.command()
def join(
    folder: Folder,
    invitation: Annotated[Path, typer.Argument(metavar="INVITATION.toml")],
    name: Annotated[str | None, option("NAME", "Default: the one in site.toml.")] = None,
    fingerprint: Annotated[str | None, option("TEXT", "As the coordinator told it.")] = None,
    new_key: Annotated[bool, typer.Option("--new-key", help="Replace this site's key.")] = False,
) -> None:
    """Make this site's key, and a request to send to the coordinator."""
    with plain_errors():
        from client.membership.commands import run_join

        run_join(folder, invitation, name=name, fingerprint=fingerprint, new_key=new_key)


@app.command()
def start(
    folder: Folder,
    device: Annotated[Device, typer.Option(help="Where to train.")] = Device.auto,
    threads: Annotated[int, option("N", "Default: 1, as in a simulation.", min=1, max=1024)] = 1,
) -> None:
    """Connect to the coordinator and take part in approved studies, until stopped."""
    with plain_errors("Stopped. This site can rejoin at any time."):
        from client.membership.home import open_home

        home = open_home(folder)
        from client.node.holdings import recordings_in
        from client.node.service import serve

        serve(home, recordings_in(home), device=device.value, threads=threads)


@app.command()
def approve(
    folder: Folder,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    hash: Annotated[str | None, option("HASH", "Approve this one without being asked.")] = None,
) -> None:
    """Read what a study or query would send, and decide. Default: the last that was offered."""
    with plain_errors():
        from client.membership.commands import run_approve

        run_approve(folder, study, hash)


@app.command()
def withdraw(
    folder: Folder, hash: Annotated[str | None, option("HASH", "Default: every study.")] = None
) -> None:
    """Take back approval, at once and also in mid-round."""
    with plain_errors():
        from client.membership.commands import run_withdraw

        run_withdraw(folder, hash)


@app.command()
def trust(
    folder: Folder,
    request: Annotated[Path | None, typer.Argument(metavar="[REQUEST.toml]")] = None,
    fingerprint: Annotated[str | None, option("TEXT", "As that site told it.")] = None,
    remove: Annotated[str | None, option("SITE", "Stop trusting this one.")] = None,
) -> None:
    """Accept another site as a partner in secure aggregation, or list those that you have."""
    with plain_errors():
        from client.membership.commands import run_trust

        run_trust(folder, request, fingerprint, remove)


@app.command()
def budget(folder: Folder) -> None:
    """Show how much privacy this site has spent, and how much remains."""
    with plain_errors():
        from client.membership.home import open_home
        from client.membership.summary import budget_lines

        plain_console().print("\n".join(budget_lines(open_home(folder))))


@app.command()
def status(folder: Folder) -> None:
    """Show this site's federation and its studies."""
    with plain_errors():
        from client.membership.commands import status_lines
        from client.membership.home import open_home

        plain_console().print("\n".join(status_lines(open_home(folder))))


@app.command()
def doctor(folder: Folder) -> None:
    """Find what keeps this site from connecting. The status is 2 if something does."""
    with plain_errors():
        from client.membership.commands import examine
        from client.membership.home import open_home
        from study.network.commands import print_findings

        print_findings(examine(open_home(folder)))


@app.command()
def verify(
    folder: Folder,
    expect: Annotated[str | None, option("HASH", "A last hash that you noted earlier.")] = None,
) -> None:
    """Check that the audit log is as it was written."""
    with plain_errors():
        from client.membership.home import open_home
        from study import audit

        plain_console().print(audit.verify(open_home(folder).audit, expect=expect))
