"""How all the commands behave on a terminal."""

import io
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Any

import typer
import typer.core
from rich.console import Console

from models.errors import InputError


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


def command_line() -> typer.Typer:
    typer.core.HAS_RICH = False  # or its plain help shows Rich's escapes, as in \[required]
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def option(metavar: str, help: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False, **limits)


def plain_console(*, stderr: bool = False) -> Console:
    """Users' text stays text on it."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a log in a legacy code page must not end a run
        sys.stdout.reconfigure(errors="replace")
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def plain_errors(interrupted: str = "Interrupted.") -> Iterator[None]:
    """A service manager's stop acts as Ctrl-C does, so that commands clean up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from error
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, its permissions and the free space."
        typer.echo(f"Error: {place}{error.strerror or error}. {remedy}", err=True)
        raise typer.Exit(2) from error
    except KeyboardInterrupt as error:
        typer.echo(interrupted, err=True)
        raise typer.Exit(130) from error
    finally:
        signal.signal(signal.SIGTERM, before)
