"""The coordinator's command line. Heavy imports wait, so that `--help` is quick."""

from typing import Annotated

import typer

from fedeeg.terminal import (
    CommandLine,
    ConsolePort,
    ExpectedHash,
    NoBrowser,
    keep_open,
    log_line,
    say,
)
from server.cli import enrolment, studies
from server.cli.enrolment import Folder, opened

app = CommandLine()
app.add_typer(enrolment.app)
app.add_typer(studies.app)


@app.callback(no_args_is_help=True)
def main() -> None:
    """Coordinate a federation of real sites. FOLDER holds its keys, records and results.

    Start with: fedeeg-server open FOLDER
    """


@app.command(name="open", interrupted="Stopped. Open it again, and a running study continues.")
def open_(folder: Folder, no_browser: NoBrowser = False, port: ConsolePort = 0) -> None:
    """Start the coordinator, and open its console in your browser.

    The console is a page on which you create the federation, admit sites and run studies. FOLDER
    need not exist yet.
    """
    from server.console.app import coordinator_console
    from server.console.desk import Desk

    with coordinator_console(Desk(folder, log_line), port=port, browser=not no_browser) as address:
        keep_open(address)


@app.command()
def status(
    folder: Folder,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
) -> None:
    """Show the sites, the rounds, the failures and the privacy spent."""
    from server.monitor.status import read_status
    from server.monitor.wording import status_lines

    found = read_status(opened(folder))
    text = found.model_dump_json(indent=1) if as_json else "\n".join(status_lines(found))
    say(text)


@app.command()
def doctor(folder: Folder) -> None:
    """Find what keeps sites from connecting.

    It checks the certificate, the log and the port, and lists who failed to connect and why. The
    exit status is 2 if there is a problem.
    """
    from server.doctor import examine
    from study.network.prompts import print_findings

    print_findings(examine(opened(folder)))


@app.command()
def verify(
    folder: Folder,
    expect: ExpectedHash = None,
) -> None:
    """Check that the audit log has not been changed."""
    from study import audit

    say(audit.verify(opened(folder).audit, expect=expect))
