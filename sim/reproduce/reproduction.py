"""What a recipe gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from fedeeg.aliases import Json
from sim.reproduce.request import Request


@dataclass(frozen=True)
class Score:
    """A share from 0 to 1, shown in percent, with its 95% interval if it has one."""

    value: float
    interval: tuple[float, float] | None = None


Cell = Score | str | int | float | None  # None is a blank: not published, or not applicable

# The headline table's columns, after the first, which names the row.
COLUMNS = ("Published", "Ours, as-published", "Ours, sound", "Ours, federated")


@dataclass(frozen=True)
class Table:
    title: str
    columns: tuple[str, ...]
    rows: list[tuple[Cell, ...]]
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Reproduction:
    data: str  # what it ran on, in a sentence, with the credit
    stand_in: bool  # other data than the paper's
    synthetic: bool = False
    target_data: str  # what was used of the test subjects, in a sentence
    schedule: str
    tables: list[Table]  # the headline first
    figures: dict[str, Figure] = field(default_factory=dict)  # by caption
    departures: tuple[str, ...] = ()  # from the paper, and what else a reader should know


@dataclass(frozen=True, kw_only=True)
class Paper:
    citation: str
    needs: str  # the data, for --list
    datasets: tuple[str, ...]  # that --dataset may name
    detect: Callable[[str | None], str]  # which of them --data holds, or which to use without it
    time: str  # in full and with --quick, for --list
    reproduce: Callable[[Request], Reproduction]


def headline(scores: Json) -> Score:
    """Of one arm in results.json."""
    interval = scores["interval"]
    return Score(scores["balanced_accuracy"], (interval[0], interval[1]) if interval else None)
