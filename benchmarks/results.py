"""Measure tables of docs/results.md again, and write them there. It continues after a stop."""

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np

from benchmarks.cohorts import within_sites
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically

_ROOT = Path(__file__).parents[1]
PAGE = _ROOT / "docs/results.md"
_TASKS, _COHORTS = ("eegmat", "sam40"), ("moscow", "adhd", "guinea-bissau")
_BOTH, _ONE = "--arms federated,local", "--arms federated"
_TANGENT, _RANDOM = "--model tangent", "random-cnn3d"
Cell = Callable[[list[Json]], str]  # from the file of results of each seed


def score(arm: str = "federated", figure: str = "balanced_accuracy") -> Cell:
    """The mean over the seeds of the figure, and of each end of its interval."""
    key = "interval" if figure == "balanced_accuracy" else f"{figure}_interval"

    def cell(runs: list[Json]) -> str:
        found = [reduce(getitem, arm.split("."), run["arms"]) for run in runs]
        mean, low, high = 100 * np.mean([[own[figure], *own[key]] for own in found], axis=0)
        return f"{mean:.1f} ({low:.0f}–{high:.0f})"

    return cell


def spread(figure: Callable[[Json], float], digits: int = 1) -> Cell:
    """The mean over the seeds, with their range, for a figure that has no interval."""

    def cell(runs: list[Json]) -> str:
        found = [figure(run) for run in runs]
        return f"{np.mean(found):.{digits}f} [{min(found):.{digits}f}–{max(found):.{digits}f}]"

    return cell


def _people(run: Json) -> list[Json]:
    return list(run["arms"]["federated"]["subjects"].values())


def _unsure(run: Json) -> float:
    return sum(person["unsure"] for person in _people(run))


def _worst_unmarked(run: Json) -> float:
    return 100 * min(own["balanced_accuracy"] for own in _people(run) if not own["unsure"])


def _attack(*, private: bool, figure: str = "auc") -> Cell:
    def of(audit: Json) -> float:
        by_person = (attack for attack in audit["attacks"] if attack["by"] == "subject")
        return next(own[figure] for own in by_person if bool(own["privacy"]) == private)

    return spread(of, digits=2)


_FEDERATED = score()


@dataclass(frozen=True)
class Row:
    title: str
    options: str  # of the table's command
    cell: Cell = _FEDERATED
    only: tuple[str, ...] = ()  # the data sets that it applies to, unless all


@dataclass(frozen=True)
class Table:
    datasets: tuple[str, ...]
    rows: tuple[Row, ...]
    seeds: int = 3
    command: str = "run"  # of python -m sim


_PRIVATE = f"{_TANGENT} --epsilon 8"
TABLES = {
    "patients": Table(
        _COHORTS,
        (
            Row("Federated, which equals pooled", _BOTH),
            Row("Each site alone", _BOTH, score("local")),
            Row("Sensitivity, federated", _BOTH, score(figure="sensitivity")),
            Row("Specificity, federated", _BOTH, score(figure="specificity")),
        ),
    ),
    "harmonising": Table(
        _COHORTS,
        (
            Row("Harmonised", f"unlike-sites.toml {_ONE}", spread(within_sites)),
            Row("Left as they are", f"unharmonised.toml {_ONE}", spread(within_sites)),
        ),
    ),
    "tasks": Table(
        _TASKS,
        (
            Row("Federated", _BOTH),
            Row("Each site alone", _BOTH, score("local")),
            Row("Federated, before self-training", _BOTH, score("federated.before_adaptation")),
            Row("Number of people marked as unsure", _BOTH, spread(_unsure)),
            Row("The worst person without that mark", _BOTH, spread(_worst_unmarked)),
        ),
    ),
    "bases": Table(
        _TASKS + _COHORTS,
        (
            *(Row(f"`{n}`", f"{_ONE} --model {n}") for n in ("cnn3d", "camnn", "secnn-lstm")),
            Row("`cnn3d` on random weights", f"{_ONE} --start-from {_RANDOM}"),
        ),
    ),
    "privacy": Table(
        _TASKS + _COHORTS,
        (
            Row("No privacy", f"{_ONE} {_TANGENT}"),
            Row("ε = 8", f"{_ONE} {_PRIVATE}"),
            *(
                Row(f"ε = {e}, shared", f"{_ONE} {_TANGENT} --epsilon {e} --shared-noise")
                for e in (8, 3, 1)
            ),
        ),
        seeds=5,
    ),
    "attacks": Table(
        ("eegmat", "moscow"),
        (
            Row("AUC without privacy", _PRIVATE, _attack(private=False)),
            Row(
                "AUC at ε = 3 per window",
                f"{_TANGENT} --epsilon 3 --privacy-unit window",
                _attack(private=True),
                only=_TASKS,
            ),
            Row("AUC at ε = 8 per person", _PRIVATE, _attack(private=True)),
            Row(
                "The lower bound on ε that it finds there",
                _PRIVATE,
                _attack(private=True, figure="epsilon_lower_bound"),
            ),
        ),
        command="audit",
    ),
    "cleaning": Table(
        _TASKS + _COHORTS,
        (Row("With `--clean`", f"{_ONE} --clean"),),
    ),
}


def _sim(*arguments: object) -> None:
    command = [sys.executable, "-m", "sim", *map(str, arguments)]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


def _argument(word: str, out: Path) -> object:
    """A file in place of its short name."""
    if word == _RANDOM:
        if not (out / word).exists():
            _sim("pretrain", "--model", "cnn3d", "--steps", 0, "--out", out / word)
        return next((out / word).glob("*.safetensors"))
    return _ROOT / "benchmarks/studies" / word if word.endswith(".toml") else word


def _run(command: str, options: str, data: Path, seed: int, out: Path) -> Json:
    words = options.split()
    folder = out / "-".join([data.name, *(word.strip("-") for word in words), str(seed)])
    file = folder / ("audit.json" if command == "audit" else "results.json")
    if not file.exists():
        source = ("--dataset", data.name, "--data", data, "--seed", seed, "--out", folder)
        _sim(command, *(_argument(word, out) for word in words), *source)
    return json.loads(file.read_bytes())


def measured(table: Table, data: Path, out: Path) -> Iterator[str]:
    def cell(row: Row, name: str) -> str:
        if row.only and name not in row.only:
            return ""
        seeds = range(table.seeds)
        return row.cell([_run(table.command, row.options, data / name, s, out) for s in seeds])

    yield f"| | {' | '.join(f'`{name}`' for name in table.datasets)} |"
    yield "|---|" + "--:|" * len(table.datasets)
    for row in table.rows:
        yield f"| {row.title} | {' | '.join(cell(row, name) for name in table.datasets)} |"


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
    if options.out.exists():
        print(f"Reusing the finished runs in {options.out}. Remove it if the code has changed.")
    for name in options.tables:
        lines = list(measured(TABLES[name], options.data, options.out))
        print(name, *lines, sep="\n", flush=True)
        write_atomically(PAGE, with_table(PAGE.read_text("utf-8"), name, lines).encode())


if __name__ == "__main__":
    main()
