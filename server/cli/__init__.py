"""The coordinator's command line. Heavy imports wait, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from fedeeg.terminal import CommandLine, log_line, option, say
from server.cli import enrolment
from server.cli.enrolment import Folder, opened

app = CommandLine()
app.add_typer(enrolment.app)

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
    federation = opened(folder)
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

    federation, asked = opened(folder), read_query(file)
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

    found = read_status(opened(folder))
    text = found.model_dump_json(indent=1) if as_json else "\n".join(status_lines(found))
    say(text)


@app.command()
def doctor(folder: Folder) -> None:
    """Find what keeps sites from connecting. The status is 2 if something does."""
    from server.doctor import examine
    from study.network.prompts import print_findings

    print_findings(examine(opened(folder)))


@app.command()
def verify(
    folder: Folder,
    expect: Annotated[str | None, option("HASH", "A last hash that you noted earlier.")] = None,
) -> None:
    """Check that the audit log is as it was written."""
    from study import audit

    say(audit.verify(opened(folder).audit, expect=expect))
