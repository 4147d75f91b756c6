"""The command that lets a site start by itself on Windows, and what then keeps it running."""

import hashlib
import os
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from client.cli import federation
from fedeeg.errors import InputError
from fedeeg.terminal import CommandLine, Device, Threads, Where, say

app = CommandLine()

HAS_SCHEDULER = sys.platform == "win32"
_LOG = "site.log"
_RESTART_SECONDS = 15
_MISTAKE = 2  # the status of a fault that a person must mend


@app.command()
def autostart(
    folder: federation.Folder,
    remove: Annotated[
        bool, typer.Option("--remove", help="Stop the site, and no longer start it.")
    ] = False,
    at_boot: Annotated[
        bool,
        typer.Option(
            "--at-boot",
            help="Start before anyone signs in. Give the command under the site's own account, "
            "with Run as administrator. The site then cannot reach network drives or files "
            "encrypted with EFS.",
        ),
    ] = False,
    device: Where = Device.auto,
    threads: Threads = 1,
    run: Annotated[bool, typer.Option("--run", hidden=True)] = False,  # as the task calls it
) -> None:
    """On Windows, start this site now and whenever you sign in, without a window.

    Task Scheduler starts it, and it logs to site.log in the folder fedeeg-site. It starts again
    after a crash. After an error that a person must mend, mend that and repeat this command. You
    can still open the console.
    """
    from client.federation.membership.home import open_home
    from fedeeg.system import scheduler

    folder = folder.resolve()
    arguments = [str(folder), f"--device={device.value}", f"--threads={threads}"]
    if run:
        return _keep_running(open_home(folder).path, arguments)
    if not HAS_SCHEDULER:
        raise InputError("This is for Windows. On Linux, use deploy/fedeeg-site.service.")
    name = f"fedeeg site {hashlib.sha256(os.fsencode(os.path.normcase(folder))).hexdigest()[:8]}"
    if remove:
        scheduler.unschedule(name)
        return say("This site no longer starts by itself.")
    log = open_home(folder).path / _LOG
    command = ["-P", "-m", "client", "autostart", "--run", *arguments]
    scheduler.schedule(name, f"Runs the EEG site in {folder}.", command, at_boot=at_boot)
    when = "this computer starts" if at_boot else "you sign in"
    say(f"This site starts now, and whenever {when}, as the task {name!r}.\nIts log is {log}")


def _keep_running(home: Path, arguments: list[str]) -> None:
    """Task Scheduler keeps no output, and does not restart a program that fails."""
    from fedeeg.processes import child, is_running
    from fedeeg.system.files import patiently

    while True:
        if not is_running(home):  # a console that runs the site is left to it
            with (
                patiently(lambda: (home / _LOG).open("ab"), home / _LOG) as log,
                child(_start, *arguments, stdout=log, stderr=log) as site,
            ):
                if site.wait() == _MISTAKE and not is_running(home):
                    raise typer.Exit(_MISTAKE)
        time.sleep(_RESTART_SECONDS)


def _start() -> None:
    federation.app(["start", *sys.argv[1:]])
