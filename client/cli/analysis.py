"""The command that describes a site's data. Heavy imports wait until it runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fedeeg.terminal import CommandLine, listed, option, say

app = CommandLine()


class Trials(StrEnum):
    events = "events"
    classes = "classes"


@app.command()
def analyse(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER")],
    channels: Annotated[str | None, option("A,B", "Default: the foremost.")] = None,
    conditions: Annotated[str | None, option("A,B", "Events or classes to compare.")] = None,
    trials: Annotated[
        Trials | None, option("events|classes", "Default: told from the recordings.")
    ] = None,
    score: Annotated[
        str | None, option("COLUMN", "Compare RBANS bands of this column of participants.tsv.")
    ] = None,
    query: Annotated[Path | None, option("QUERY.toml", "Take every setting from a query.")] = None,
    out: Annotated[Path | None, option("DIR", "Default: FOLDER/fedeeg-site/analysis.")] = None,
) -> None:
    """Write a page and CSV files of band power, ERPs and reaction times. Nothing is sent."""
    from client.analysis.site.report import run_analysis

    stated = {
        "channels": None if channels is None else listed(channels),
        "conditions": None if conditions is None else listed(conditions),
        "trials": trials and trials.value,
        "score": score,
    }
    given = {key: value for key, value in stated.items() if value is not None}
    run_analysis(folder, file=query, stated=given, out=out, say=say)
