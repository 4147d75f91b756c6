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
    channels: Annotated[
        str | None,
        option("A,B", "The electrodes to use. Default: the frontmost that most recordings have."),
    ] = None,
    conditions: Annotated[
        str | None,
        option(
            "A,B",
            "The events or classes to compare. Default: those with reaction times, or else "
            "the eight most frequent.",
        ),
    ] = None,
    trials: Annotated[
        Trials | None,
        option(
            "events|classes",
            "Whether trials start at events, or are windows cut from each class. Default: "
            "events, if there are reaction times or short labels.",
        ),
    ] = None,
    score: Annotated[
        str | None,
        option(
            "COLUMN",
            "Group people by this column of participants.tsv, in the bands of the RBANS "
            "attention index: 90 to 109, and 110 to 160.",
        ),
    ] = None,
    query: Annotated[
        Path | None,
        option("QUERY.toml", "Take every setting from a query file, without its noise."),
    ] = None,
    out: Annotated[
        Path | None,
        option(
            "DIR",
            "The folder for the results, where an earlier analysis is replaced. Default: "
            "FOLDER/fedeeg-site/analysis.",
        ),
    ] = None,
) -> None:
    """Write a page and tables of band power, ERPs and reaction times.

    Nothing is sent. The results name people, so keep them at your site. Without a site.toml, each
    file counts as one person.
    """
    from client.analysis.site.report import run_analysis

    stated = {
        "channels": None if channels is None else listed(channels),
        "conditions": None if conditions is None else listed(conditions),
        "trials": trials and trials.value,
        "score": score,
    }
    given = {key: value for key, value in stated.items() if value is not None}
    run_analysis(folder, file=query, stated=given, out=out, say=say)
