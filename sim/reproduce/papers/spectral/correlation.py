"""Features against reaction time: the paper's two claims, and its search over windows."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from client.analysis.statistics import Correlations, correlate
from fedeeg.pages.plots import COLOURS, RULE, new_figure
from sim.reproduce.papers.spectral.cohort import BY_LENGTH, BY_START, WINDOWS, Participants, Window
from sim.reproduce.reproduction import Cell, Table
from study.spectrum import FEATURES, RT

CLAIMS = {"TBR": 1, "AGR": -1}  # the published signs, in the first window
_TESTS = [(window, name) for window in WINDOWS for name in FEATURES]
_LEVEL = 0.05


@dataclass(frozen=True)
class Correlated:
    claims: Correlations  # stated before this data was seen, so two tests
    search: Correlations  # every feature in every window

    def place(self, window: Window, name: str) -> int:
        return _TESTS.index((window, name))

    def replicates(self, n: int) -> bool:
        sign = list(CLAIMS.values())[n]
        return bool(self.claims.corrected[n] < _LEVEL and self.claims.rho[n] * sign > 0)


def correlations(cohort: Participants, seed: int) -> Correlated:
    times = cohort.values([RT])[:, 0, 0]
    return Correlated(
        claims=correlate(cohort.values(list(CLAIMS))[:, 0], times, seed=seed),
        search=correlate(cohort.values(list(FEATURES)).reshape(len(times), -1), times, seed=seed),
    )


def span(window: Window) -> str:
    return f"{window[0]:g}–{window[1]:g} s"


def _both(found: Correlations, n: int) -> tuple[str, str]:
    rho = f"{found.rho[n]:+.2f}"
    return f"{rho}, p = {found.p[n]:.2g}", f"{rho}, p = {found.corrected[n]:.2g}"


def headline_rows(cohort: Participants, found: Correlated) -> list[tuple[Cell, ...]]:
    rows: list[tuple[Cell, ...]] = [
        (
            f"{cohort.name}: correlation of {name} with RT",
            f"{'>' if sign > 0 else '<'} 0, p < 0.0001",
            *_both(found.claims, n),
            None,
        )
        for n, (name, sign) in enumerate(CLAIMS.items())
    ]
    best = int(abs(found.search.rho).argmax())
    window, name = _TESTS[best]
    title = f"{cohort.name}: strongest of {len(_TESTS)} ({name}, {span(window)})"
    return [*rows, (title, None, *_both(found.search, best), None)]


def verdicts(cohort: Participants, found: Correlated) -> list[str]:
    texts = []
    for n, (name, sign) in enumerate(CLAIMS.items()):
        low, high = found.claims.interval[n]
        rho, again = found.claims.rho[n], found.replicates(n)
        texts.append(
            f"The {'positive' if sign > 0 else 'negative'} correlation of {name} with reaction "
            f"time {'is found again' if again else 'does not replicate'} on {cohort.name}: "
            f"Spearman's rho is {rho:+.2f} (95% interval {low:+.2f} to {high:+.2f}) over "
            f"{len(cohort.members)} people."
            + " The sign is the paper's, but could be chance."
            * bool(rho * sign > 0 and not again)
        )
    alone, among = (int((p < _LEVEL).sum()) for p in (found.search.p, found.search.corrected))
    return [
        *texts,
        f"Of the {len(_TESTS)} correlations of ten features in {len(WINDOWS)} windows, {alone} "
        f"pass p < {_LEVEL} alone, and {among} after allowing for the search.",
    ]


def window_table(cohort: Participants, found: Correlated) -> Table:
    def cell(n: int) -> str:
        stars = int(found.search.p[n] < _LEVEL) + int(found.search.corrected[n] < _LEVEL)
        return f"{found.search.rho[n]:+.2f}" + "*" * stars

    return Table(
        f"Spearman correlation with reaction time on {cohort.name}, by window after the cue",
        ("Window", *FEATURES),
        [(span(w), *(cell(found.place(w, name)) for name in FEATURES)) for w in WINDOWS],
        f"One star: p < {_LEVEL} alone. Two: also after allowing for all {len(_TESTS)} tests.",
    )


def window_figure(found: Correlated) -> Figure:
    figure = new_figure(3.2)
    panels = (
        (BY_LENGTH, 1, "Length of a window from the cue (s)"),
        (BY_START, 0, "Start of a 0.5 s window (s)"),
    )
    grid = figure.subplots(1, 2, sharey=True)
    for axes, (windows, edge, label) in zip(grid, panels, strict=True):
        places = np.array([window[edge] for window in windows])
        for n, name in enumerate(CLAIMS):
            own, at = [found.place(w, name) for w in windows], places + 0.03 * (n - 0.5)
            axes.plot(at, found.search.rho[own], "os"[n] + "-", color=COLOURS[n], label=name)
            axes.vlines(at, *found.search.interval[own].T, color=COLOURS[n], lw=1)
        axes.axhline(0, color=RULE, lw=0.8)
        axes.set(xlabel=label, xticks=places, ylim=(-1, 1))
    grid[0].set_ylabel("Spearman's rho with reaction time")
    grid[0].legend(ncols=2, loc="lower left")
    return figure
