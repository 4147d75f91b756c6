"""Measure tables of docs/results.md again, and write them there. It continues after a stop."""

import argparse
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import numpy as np

from benchmarks.cohorts import simulate
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically

PAGE = Path(__file__).parents[1] / "docs/results.md"
_TASKS, _COHORTS = ("eegmat", "sam40"), ("moscow", "adhd", "guinea-bissau")
_BOTH = "--arms federated,local"


@dataclass(frozen=True)
class Row:
    title: str
    options: str  # of python -m sim run
    scores: str = "federated"  # where they are under the arms of results.json
    figure: str = "balanced_accuracy"


@dataclass(frozen=True)
class Table:
    datasets: tuple[str, ...]
    rows: tuple[Row, ...]
    seeds: int = 3


def _federated(title: str, options: str) -> Row:
    return Row(title, f"--arms federated {options}")


TABLES = {
    "patients": Table(
        _COHORTS,
        (
            Row("Federated, which equals pooled", _BOTH),
            Row("Each site alone", _BOTH, "local"),
            Row("Sensitivity, federated", _BOTH, figure="sensitivity"),
            Row("Specificity, federated", _BOTH, figure="specificity"),
        ),
    ),
    "tasks": Table(
        _TASKS,
        (
            Row("Federated", _BOTH),
            Row("Each site alone", _BOTH, "local"),
            Row("Federated, before self-training", _BOTH, "federated.before_adaptation"),
        ),
    ),
    "privacy": Table(
        _TASKS + _COHORTS,
        (
            _federated("No privacy", "--model tangent"),
            _federated("ε = 8", "--model tangent --epsilon 8"),
            _federated("ε = 8, shared", "--model tangent --epsilon 8 --shared-noise"),
            _federated("ε = 3, shared", "--model tangent --epsilon 3 --shared-noise"),
            _federated("ε = 1, shared", "--model tangent --epsilon 1 --shared-noise"),
        ),
        seeds=5,
    ),
    "bases": Table(
        _TASKS + _COHORTS,
        tuple(_federated(f"`{n}`", f"--model {n}") for n in ("cnn3d", "camnn", "secnn-lstm")),
    ),
}


def cell(runs: list[Json], row: Row) -> str:
    """The mean over the seeds of the figure, and of each end of its interval."""
    key = "interval" if row.figure == "balanced_accuracy" else f"{row.figure}_interval"
    found = [reduce(getitem, row.scores.split("."), arms) for arms in runs]
    mean, low, high = 100 * np.mean([[own[row.figure], *own[key]] for own in found], axis=0)
    return f"{mean:.1f} ({low:.0f}–{high:.0f})"


def measured(table: Table, data: Path, out: Path) -> Iterator[str]:
    @cache
    def runs(dataset: str, options: str) -> list[Json]:
        seeds = map(str, range(table.seeds))
        return [simulate(dataset, data, seed, out, options.split())[0] for seed in seeds]

    yield f"| | {' | '.join(f'`{name}`' for name in table.datasets)} |"
    yield "|---|" + "--:|" * len(table.datasets)
    for row in table.rows:
        cells = (cell(runs(dataset, row.options), row) for dataset in table.datasets)
        yield f"| {row.title} | {' | '.join(cells)} |"


def with_table(page: str, name: str, lines: list[str]) -> str:
    """In place of the table below the comment that names it."""
    before, comment, after = re.split(rf"(<!-- table: {name} -->\n\n)(?:\|.*\n)+", page)
    return before + comment + "".join(f"{line}\n" for line in lines) + after


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.results", description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each data set")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--out", type=Path, default=Path("runs/results"))
    options = parser.parse_args()
    for name in options.tables:
        lines = list(measured(TABLES[name], options.data, options.out))
        print(name, *lines, sep="\n", flush=True)
        write_atomically(PAGE, with_table(PAGE.read_text("utf-8"), name, lines).encode())


if __name__ == "__main__":
    main()
