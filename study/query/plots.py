"""Figures of the aggregates, for a site's page and the coordinator's alike."""

import math

import numpy as np
from matplotlib.figure import Figure

from fedeeg.aliases import Json
from fedeeg.pages.plots import COLOURS, RULE, new_figure
from study.spectrum import BANDS


def band_figure(found: Json) -> Figure | None:
    groups = found["groups"]
    if not (bands := [b for b in BANDS if any(b in g["measures"] for g in groups.values())]):
        return None
    figure = new_figure(3)
    axes, marks = figure.subplots(), []
    for n, group in enumerate(groups.values()):
        places = np.arange(len(bands)) + 0.08 * (n - (len(groups) - 1) / 2)
        own = [group["measures"][band] for band in bands]
        marks += axes.plot(places, [one["mean"] for one in own], "o", color=COLOURS[n])
        if own[0]["interval"]:
            axes.vlines(places, *np.array([one["interval"] for one in own]).T, color=COLOURS[n])
    axes.set_xticks(range(len(bands)), [f"{b}\n{BANDS[b][0]:g}–{BANDS[b][1]:g} Hz" for b in bands])
    axes.set(yscale="log", ylabel="Power (µV²)", xlim=(-0.5, len(bands) - 0.5))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda x, _: _minor_label(x, *axes.get_ylim()))
    _legend(figure, marks, groups)
    return figure


def _minor_label(tick: float, low: float, high: float) -> str:
    named = high < 4 * low or (high < 300 * low and f"{tick:.0e}"[0] in "25")
    return f"{tick:g}" if named else ""


def erp_figure(found: Json) -> Figure | None:
    groups, times = found["groups"], 1000 * np.array(found["times"])
    if not (
        channels := list({channel: 0 for group in groups.values() for channel in group["erp"]})
    ):
        return None
    columns = min(len(channels), 2 if len(channels) <= 4 else 4)
    rows = math.ceil(len(channels) / columns)
    figure = new_figure(0.7 + 2.2 * rows)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, channel in zip(grid, channels, strict=False):
        lines = []
        for colour, group in zip(COLOURS, groups.values(), strict=False):
            mean, margin = np.array(group["erp"][channel]["mean"]), group["erp"][channel]["margin"]
            lines += axes.plot(times, mean, color=colour)
            if margin:
                axes.fill_between(
                    times, mean - margin, mean + margin, color=colour, alpha=0.15, lw=0
                )
        axes.axhline(0, color=RULE, lw=0.6)
        axes.axvline(0, color=RULE, lw=0.6)
        axes.set(title=channel, xlim=(times[0], times[-1]))
    for axes in grid[len(channels) :]:
        axes.remove()
    figure.supxlabel("Time from the onset (ms)", size="medium")
    figure.supylabel("µV", size="medium")
    _legend(figure, lines, groups)
    return figure


def _legend(figure: Figure, handles: list, groups: Json) -> None:
    labels = [f"{name[:24]} ({group['people']})" for name, group in groups.items()]
    figure.legend(handles, labels, loc="outside upper center", ncols=4)
