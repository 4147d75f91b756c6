"""Findings on the terminal."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from client.dataset.inspection import wording
from client.dataset.review import Review
from fedeeg.aliases import Json
from fedeeg.terminal import plain_console


def _text(text: str, style: str = "") -> Text:
    """A file's name must not steer the terminal."""
    return Text("".join(c if c.isprintable() else "?" for c in text), style, overflow="fold")


def print_findings(console: Console, findings: Json) -> None:
    for recording in findings["recordings"]:
        lines = Table.grid(padding=(0, 2))
        for heading, text in wording.facts(recording).items():
            lines.add_row(_text(f"  {heading:7}", "dim"), _text(text))
        for warning in recording["warnings"]:
            lines.add_row(_text("  Warning", "yellow"), _text(warning))
        console.print(_text(recording["file"], "bold"))
        console.print(lines, soft_wrap=False)
    for skipped in findings["skipped"]:
        console.print(_text(f"Not read: {skipped['file']}. {skipped['reason']}", "dim"))
    if findings["site"] and findings["windows"]:
        classes = wording.classes(findings)
        table = Table("Subject", box=box.SIMPLE_HEAD)
        for name in classes:
            table.add_column(_text(name), justify="right")
        for subject, counts in findings["windows"].items():
            table.add_row(_text(subject), *(f"{counts.get(name, 0):,}" for name in classes))
        console.print(f"\nWindows of {findings['window']:g} s, one every {findings['step']:g} s:")
        console.print(table, soft_wrap=False)
        console.print(f"Dropped: {wording.counted(findings['dropped']) or 'none'}.")
        if losses := wording.losses(findings):
            table = Table(*losses[0], box=box.SIMPLE_HEAD)
            for row in losses[1:]:
                table.add_row(*map(_text, row))
            console.print(table, soft_wrap=False)
    for warning in findings["warnings"]:
        console.print(_text(f"Warning: {warning}", "yellow"))
    console.print(_text(wording.verdict(findings), "bold"))
    for reason in wording.reasons(findings):
        console.print(_text(f"- {reason}", "red"))


def with_progress(reviews: Iterable[Review], count: int) -> Iterable[Review]:
    aside = plain_console(stderr=True)
    if not aside.is_terminal:
        return reviews
    return track(reviews, "Reading", count, console=aside, transient=True)
