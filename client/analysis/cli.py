"""Its commands. Heavy imports wait until one runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from study.terminal import command_line, option, plain_errors

app = command_line()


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
    with plain_errors():
        from client.analysis.site.command import run_analysis

        stated = {
            "channels": _names(channels),
            "conditions": _names(conditions),
            "trials": trials and trials.value,
            "score": score,
        }
        given = {key: value for key, value in stated.items() if value is not None}
        run_analysis(folder, file=query, stated=given, out=out)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]
