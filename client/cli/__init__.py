"""A site's command line. Heavy imports wait until a command runs, so that `--help` is quick."""

import json
from pathlib import Path
from typing import Annotated

import typer

from client.cli import analysis, autostart, federation, gpu, inference, streams
from fedeeg.terminal import (
    CommandLine,
    ConsolePort,
    Device,
    NoBrowser,
    Threads,
    Where,
    keep_open,
    option,
    plain_console,
    say,
)
from fedeeg.text import tidy

app = CommandLine()
for commands in (federation, autostart, inference, streams, analysis, gpu):
    app.add_typer(commands.app)

Folder = Annotated[Path, typer.Argument(metavar="FOLDER")]


@app.callback(no_args_is_help=True)
def main() -> None:
    """Prepare a site's EEG recordings and train on them. FOLDER is the one that holds them.

    Start with: fedeeg-site open FOLDER

    Only open, join, group, profile, start and doctor use the network, and only to reach the
    coordinator. live, record and capture look for EEG streams on this computer, and on hosts that
    you name. face-model downloads from that model's publisher.
    """


@app.command(name="open", interrupted="Stopped. This site can rejoin at any time.")
def open_(
    folder: Folder,
    no_browser: NoBrowser = False,
    port: ConsolePort = 0,
    device: Where = Device.auto,
    threads: Threads = 1,
) -> None:
    """Start the site, and open its console in your browser.

    The console is a page on which you check recordings, join, approve studies and use their models.
    The site takes part until you stop this command.
    """
    from client.console.app import site_console
    from client.console.site import Site

    site = Site(folder, device=device.value, threads=threads)
    with site_console(site, port=port, browser=not no_browser) as address:
        keep_open(address)


@app.command()
def init(folder: Folder) -> None:
    """Write a commented first draft of FOLDER/site.toml from the recordings there."""
    from client.dataset.draft import write_draft

    path, doubts = write_draft(folder)
    for doubt in doubts:
        say(f"Warning: {tidy(doubt)}")
    say(
        f"Wrote {path}. Open it, check the subjects and add the labels.\n"
        "Then run fedeeg-site inspect on the folder."
    )


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(metavar="PATH")],
    study: Annotated[
        Path | None, option("STUDY.toml", "Say whether the recordings fit this study.")
    ] = None,
    page: Annotated[
        Path | None,
        option(
            "FILE.html",
            "Write a page with the traces, spectra and head maps of the first 100 recordings.",
        ),
    ] = None,
    sfreq: Annotated[
        float | None, option("HZ", "The true sampling rate of text files.", min=1)
    ] = None,
    clean: Annotated[bool, typer.Option("--clean", help="Show what cleaning would drop.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
) -> None:
    """Show what is in a recording or a site's folder, what is dropped and why.

    Every file is read, listed as a problem with its cause, or listed as not a recording. Without a
    study, windows last 2 seconds and start every second. The exit status is 2 if nothing could be
    read, or if the recordings do not fit the study.
    """
    from client.cli.inspection_table import print_findings, with_progress
    from client.dataset.inspection.inspect import inspect_path, require_recordings

    findings = inspect_path(
        path, study=study, page=page, sfreq=sfreq, clean=clean, watch=with_progress
    )
    if as_json:
        print(json.dumps(findings, indent=1, allow_nan=False))
    elif findings["recordings"]:
        print_findings(plain_console(), findings)
    require_recordings(path, findings)
    if page:
        plain_console(stderr=True).print(f"Page: {page}")
    raise typer.Exit(2 if study and not findings["study"]["fits"] else 0)
