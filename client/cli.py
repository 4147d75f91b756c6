"""A site's command line. Heavy imports wait until a command runs, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from study.terminal import command_line, option, plain_console, plain_errors

app = command_line()


@app.callback(no_args_is_help=True)
def main() -> None:
    """Prepare a site's own EEG recordings for a study. Nothing here leaves this machine."""


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="FOLDER")]) -> None:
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
