"""The commands that draft, run, list and end studies and queries."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fedeeg.errors import InputError
from fedeeg.terminal import CommandLine, listed, log_line, option, say
from server.cli.enrolment import Folder, opened

app = CommandLine()

Deadline = Annotated[
    float,
    option(
        "SECONDS",
        "How long a site has to answer in a round. The final comparison gets that times "
        "the number of rounds. Default: 600.",
        min=1,
        max=10**7,
    ),
]
Quorum = Annotated[
    int | None,
    option(
        "N",
        "How many sites a round needs. Default: more than half of those that are asked, "
        "and at least two.",
        min=1,
    ),
]
WaitForAll = Annotated[
    bool,
    typer.Option(
        "--wait-for-all",
        help="Begin only when every site has approved. Otherwise the others get one deadline "
        "more once a quorum has approved.",
    ),
]
Sites = Annotated[
    list[str] | None,
    option(
        "NAME",
        "Ask only this site. May be repeated. Default: every site that is or will be admitted.",
    ),
]
PagePort = Annotated[
    int,
    option(
        "PORT",
        "The port of the read-only status page on this computer. Default: 8444.",
        min=0,
        max=65_535,
    ),
]


class Level(StrEnum):
    window = "window"
    subject = "subject"


@app.command()
def draft(
    folder: Folder,
    classes: Annotated[
        str, option("A,B", "The classes to tell apart, with the controls first.")
    ] = "",
    level: Annotated[
        Level | None,
        typer.Option(help="Give subject if the label belongs to the person, as a diagnosis does."),
    ] = None,
    device: Annotated[
        str | None, option("NAME", "Use the electrodes of 10-20, epoc, insight or muse.")
    ] = None,
    channels: Annotated[str, option("A,B", "Use these electrodes, in place of a device's.")] = "",
    model: Annotated[str | None, option("NAME", "The model. Default: the recommended one.")] = None,
    epsilon: Annotated[
        float | None, option("E", "Protect each person with differential privacy, at this epsilon.")
    ] = None,
    secure_aggregation: Annotated[
        bool, typer.Option("--secure-aggregation", help="Mask what each site sends.")
    ] = False,
    shared_noise: Annotated[
        bool, typer.Option("--shared-noise", help="Mask, and let the sites share the noise.")
    ] = False,
    min_group: Annotated[
        int | None, option("N", "The fewest sites in a masked sum. Default: 3.")
    ] = None,
    rounds: Annotated[
        int | None, option("N", "The number of rounds. Default: what suits the model.")
    ] = None,
    seed: Annotated[
        int | None, option("N", "Another seed makes the same answers a new study.")
    ] = None,
    query: Annotated[
        bool, typer.Option("--query", help="Draft a query for the classes' band power.")
    ] = False,
    events: Annotated[
        bool, typer.Option("--events", help="Take a query's classes as markers of single trials.")
    ] = False,
    measures: Annotated[
        str, option("A,B", "The bands and ratios that a query asks for. Default: all.")
    ] = "",
    out: Annotated[Path | None, option("FILE", "Also write a short file to edit.")] = None,
) -> None:
    """Draft a study or a query, and see which sites can take part.

    Classes, level and channels default to what the sites' profiles have in common.
    """
    federation = opened(folder)
    if (events or measures) and not query:
        raise InputError("--events and --measures are for a query. Add --query, or leave them out.")
    if out and out.exists():
        raise InputError(f"{out} would be replaced. Give another --out.")
    import tomli_w

    from fedeeg.atomic import write_atomically
    from server.planning import draft as drafting
    from server.planning.fit import cautions, duties, fits
    from server.planning.wording import about

    common = drafting.suggested(federation)
    answers = drafting.Answers(
        classes=listed(classes) or common.classes,
        level=level.value if level else common.level,
        device=device,
        channels=listed(channels) or ([] if device else common.channels),
        model=model,
        epsilon=epsilon,
        shared_noise=shared_noise,
        masked=secure_aggregation,
        min_group=min_group,
        rounds=rounds,
        seed=seed,
        events=events,
        measures=listed(measures),
    )
    tables = drafting.query_tables(answers) if query else drafting.study_tables(answers)
    entry = drafting.draft(federation, tables)
    if out:
        write_atomically(out, tomli_w.dumps(tables).encode())
    say(f"Drafted {entry.kind} {entry.name}: {about(entry.proposal)}.")
    for fit in (found := fits(federation, entry.proposal)):
        say(" ".join([f"  {fit.site}: {fit.verdict}.", *fit.reasons]))
    for line in cautions(entry.proposal, found) + duties(entry.proposal):
        say(line)
    command = f"fedeeg-server {'query' if query else 'start'} {folder} {out or entry.file}"
    say(f"Start it in the console, or with: {command} --wait-for-all")


@app.command(interrupted="Stopped. The same command continues after the last whole round.")
def start(
    folder: Folder,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    deadline: Deadline = 600,
    quorum: Quorum = None,
    wait_for_all: WaitForAll = False,
    site: Sites = None,
    page_port: PagePort = 8444,
) -> None:
    """Run a study to its end. The same command continues one that was stopped.

    Without a study, sites can connect and check their set-up.
    """
    federation = opened(folder)
    from server.planning.catalogue import checked_rules
    from server.planning.draft import study_to_run
    from server.service import runs
    from server.service.coordinator import coordinator, stand_by

    if not study:
        with coordinator(federation, say=log_line, page_port=page_port) as started:
            return stand_by(started)
    resolved = study_to_run(study)
    rules = checked_rules(
        federation, resolved, deadline=deadline, quorum=quorum, wait_for_all=wait_for_all,
        sites=site or None,
    )  # fmt: skip
    with coordinator(federation, say=log_line, page_port=page_port) as started:
        runs.start(started, resolved, rules)


@app.command(interrupted="Stopped. The same command asks again, and needs no new approval.")
def query(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="QUERY.toml")],
    deadline: Deadline = 600,
    quorum: Quorum = None,
    wait_for_all: WaitForAll = False,
    site: Sites = None,
    page_port: PagePort = 8444,
) -> None:
    """Ask the sites for mean band powers, mean ERPs or a linear discriminant.

    Only sums come back. Give --wait-for-all to wait for every approval, because no site can be
    added to a query that was answered.
    """
    from study.query_schema import read_query

    federation, asked = opened(folder), read_query(file)
    from server.planning.catalogue import checked_rules
    from server.service import runs
    from server.service.coordinator import coordinator
    from server.service.queries import answered

    if results := answered(folder, asked):
        return say(f"This query was answered already: see {results}. To ask anew, change its seed.")
    rules = checked_rules(
        federation, asked, deadline=deadline, quorum=quorum, wait_for_all=wait_for_all,
        sites=site or None,
    )  # fmt: skip
    with coordinator(federation, say=log_line, page_port=page_port) as started:
        runs.start(started, asked, rules)


@app.command()
def studies(folder: Folder) -> None:
    """List the studies and queries, the latest first."""
    from server.monitor.status import read_status
    from server.planning.wording import rows

    federation = opened(folder)
    for row in (found := rows(federation, read_status(federation), say)):
        rounds = f" ({row.rounds} rounds)" if row.rounds else ""
        say(f"{row.name}  {row.changed}  {row.state:8}  {row.kind}: {row.about}{rounds}")
    if not found:
        say("There is no study or query yet. The command draft makes one.")


@app.command()
def end(
    folder: Folder,
    digits: Annotated[str | None, typer.Argument(metavar="[HASH]")] = None,
) -> None:
    """End the running study or query, or a queued one.

    Finished rounds are kept, and starting it again continues after the last.
    """
    from server.planning import catalogue

    say(catalogue.end(opened(folder), digits))
