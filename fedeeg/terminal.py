"""How all the commands behave on a terminal."""

import io
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any

import typer
import typer.core
from rich.console import Console

from fedeeg.errors import InputError, explained
from fedeeg.imports import require_own_packages
from fedeeg.processes import collect_less_often

if sys.platform == "win32":
    from fedeeg.system import win32

_CLOSING_SECONDS = 5  # as long as Windows waits for a process whose window is closed


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


class CommandLine(typer.Typer):
    """Every command reports a user's mistake as a message and status 2, without a traceback."""

    def __init__(self) -> None:
        typer.core.HAS_RICH = False  # or its plain help shows Rich's escapes, as in \[required]
        super().__init__(
            add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
        )

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        collect_less_often()
        _print_any_name()
        if sys.platform == "win32":
            win32.on_console_end(_interrupt_and_wait)
        return super().__call__(*arguments, **options)

    def command(self, interrupted: str = "Interrupted.", name: str | None = None) -> Any:  # type: ignore[override]
        register = super().command(name)
        return lambda function: register(plain_errors(interrupted)(function))


def _interrupt_and_wait() -> None:
    """Closing the window acts as Ctrl-C does, so that commands clean up."""
    signal.raise_signal(signal.SIGINT)
    time.sleep(_CLOSING_SECONDS)


def _print_any_name() -> None:
    """Windows gives redirected output a code page, and one that has Zürich lacks Łódź."""
    is_legacy = sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "replace":
            stream.reconfigure(encoding="utf-8" if is_legacy else None, errors="replace")


def option(metavar: str, help: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False, **limits)


def plain_console(*, stderr: bool = False) -> Console:
    """Users' text stays text on it."""
    _print_any_name()
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def plain_errors(interrupted: str = "Interrupted.") -> Iterator[None]:
    """A service manager's stop acts as Ctrl-C does, so that commands clean up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        require_own_packages()
        yield
    except (InputError, OSError) as error:
        typer.echo(f"Error: {explained(error)}", err=True)
        raise typer.Exit(2) from error
    except KeyboardInterrupt as error:
        typer.echo(interrupted, err=True)
        raise typer.Exit(130) from error
    finally:
        signal.signal(signal.SIGTERM, before)


def log_line(text: str) -> None:
    """A line of a running party's log. A full disk or a closed pipe must not end the study."""
    with suppress(OSError):
        _print_any_name()
        print(f"{datetime.now():%H:%M:%S} {text}", flush=True)


def confirm(question: str, *, instead: str) -> None:
    if not sys.stdin.isatty():
        raise InputError(f"There is no terminal to ask on, so nothing was changed. Give {instead}.")
    if not typer.confirm(question):
        raise InputError("Nothing was changed.")


def say(text: str) -> None:
    plain_console().print(text)


def listed(text: str) -> list[str]:
    """The words of an option such as `--arms A,B`."""
    return [word.strip() for word in text.split(",") if word.strip()]


Where = Annotated[
    Device,
    typer.Option(help="Where to train. auto takes a GPU if one works.", case_sensitive=False),
]
Threads = Annotated[
    int,
    option(
        "N",
        "Threads to train on. More are faster. Default: 1, which gives exactly the result of a "
        "simulation.",
        min=1,
        max=1024,
    ),
]
ExpectedHash = Annotated[
    str | None,
    option(
        "HASH",
        "A last hash that you noted earlier. It shows that nothing up to then was rewritten.",
    ),
]
NoBrowser = Annotated[
    bool, typer.Option("--no-browser", help="Print the console's address, and open no browser.")
]
ConsolePort = Annotated[
    int, option("N", "The console's port. Default: any free one.", min=0, max=65535)
]


def keep_open(address: str) -> None:
    """Say where a console is, and wait until it is interrupted."""
    print(f"The console is at this address. Whoever has it can act for you.\n{address}", flush=True)
    print("Leave this window open. Ctrl-C stops it.", flush=True)
    while True:
        time.sleep(3600)
