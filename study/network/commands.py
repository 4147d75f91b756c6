"""What the commands of a coordinator and of a site do alike."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import typer
from filelock import FileLock, Timeout

from models.errors import InputError
from study.network.checkup import Finding, problems
from study.network.identity import fingerprint, require_fingerprint
from study.terminal import plain_console


def say(text: str) -> None:
    """A line of a running party's log. A full disk or a closed pipe must not end the study."""
    with suppress(OSError, UnicodeError):
        print(f"{datetime.now():%H:%M:%S} {text}", flush=True)


def print_findings(findings: Iterable[Finding]) -> None:
    findings = list(findings)
    for finding in findings:
        plain_console().print(f"{finding.level:8}{finding.text}")
    raise typer.Exit(2 if problems(findings) else 0)


def confirm(question: str, *, instead: str) -> None:
    if not sys.stdin.isatty():
        raise InputError(f"There is no terminal to ask on, so nothing was changed. Give {instead}.")
    if not typer.confirm(question):
        raise InputError("Nothing was changed.")


def compare_fingerprint(pem: str, told: str | None, *, whose: str) -> None:
    if told is not None:
        return require_fingerprint(pem, told, whose=whose)
    plain_console().print(f"The fingerprint of {whose} is {fingerprint(pem)}.")
    question = "Did they give you the same one by another way, such as the telephone?"
    confirm(question, instead="--fingerprint with the one that they told you")


@contextmanager
def running(folder: Path) -> Iterator[None]:
    """The only process to serve this folder."""
    lock = FileLock(folder / ".running.lock")
    try:
        lock.acquire(timeout=1)  # `is_running` holds it for a moment
    except Timeout as error:
        raise InputError(f"Another process is already running on {folder}.") from error
    try:
        yield
    finally:
        lock.release()


def is_running(folder: Path) -> bool:
    with suppress(Timeout), FileLock(folder / ".running.lock", timeout=0):
        return False
    return True
