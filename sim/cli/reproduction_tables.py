"""The list of papers, and the end of a reproduction, on the terminal."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fedeeg.aliases import Json
from sim.reproduce.report import wording
from sim.reproduce.reproduction import Paper


def print_papers(console: Console, papers: dict[str, Paper]) -> None:
    for name, paper in papers.items():
        console.print(Text(name, "bold"))
        lines = {"Paper": paper.citation, "Data": paper.needs, "Time": paper.time}
        _print_facts(console, lines | {"--dataset": ", ".join(paper.datasets)})
        console.print()
    console.print("To run one: fedeeg-sim reproduce NAME --quick --data DIR")


def print_reproduction(console: Console, contents: Json, out: Path) -> None:
    console.print(Text(f"\n{contents['citation']}", "bold"), soft_wrap=False)
    for heading, sentence in wording.warnings(contents):
        console.print(Text(f"{heading.upper()} {sentence}", "yellow"), soft_wrap=False)
    _print_facts(console, wording.facts(contents))
    for table in contents["tables"]:
        console.print(Text(f"\n{table['title']}", "bold"), soft_wrap=False)
        if label := wording.label(contents):
            console.print(Text(label, "yellow"))
        console.print(_table(table, console.width))
        if note := wording.note(table):
            console.print(Text(note), soft_wrap=False)
    console.print()
    remarks = Table.grid(padding=(0, 1))
    for text in filter(None, [wording.leak_warning(contents), *contents["departures"]]):
        remarks.add_row("-", Text(text, overflow="fold"))
    console.print(remarks)
    console.print(Text(f"\nReport: {out / 'report.html'}"))


def _print_facts(console: Console, facts: dict[str, str]) -> None:
    grid = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
    grid.add_column(max_width=14)
    grid.add_column(overflow="fold")
    for key, text in facts.items():
        grid.add_row(key, Text(text))
    console.print(grid)


def _table(table: Json, room: int) -> Table:
    """Where room is short, intervals go under their values and words wrap. No figure is cut."""
    rows = wording.shown_rows(table)
    for gap in (" ", "\n"):
        texts = [[gap.join(filter(None, cell)) for cell in row] for row in rows]
        columns = list(zip(table["columns"], *texts, strict=True))
        widths = [_longest(column, "\n") for column in columns]
        if sum(widths) + 3 * len(widths) <= room:
            break
    left = wording.text_columns(table)
    least = [
        max(_longest(column, None), min(_longest(column[1:], "\n"), 16 if is_text else 24))
        for column, is_text in zip(columns, left, strict=True)
    ]
    while sum(widths) + 3 * len(widths) > room and widths != least:
        widths[max(range(len(widths)), key=lambda n: widths[n] - least[n])] -= 1
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, width=sum(widths) + 3 * len(widths) - 1)
    for name, width, is_text in zip(table["columns"], widths, left, strict=True):
        drawn.add_column(Text(name), width=width, justify="left" if is_text else "right")
    for row in texts:
        drawn.add_row(*map(Text, row))
    return drawn


def _longest(texts: tuple[str, ...], separator: str | None) -> int:
    return max((Text(part).cell_len for text in texts for part in text.split(separator)), default=0)
