"""The report's figures, as SVG data URIs. `results` is results.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedeeg.aliases import Json
from fedeeg.pages.plots import (
    ARMS,
    FAINT,
    GRID_LINE,
    SOFT,
    count_axis,
    drawn,
    new_figure,
    short,
)
from study.diagnosis.plots import roc_and_calibration
from study.schema import FROM_SUMS

_MAX_NAMED = 48  # subjects that fit along an axis


def figures(results: Json) -> dict[str, str | None]:
    if results.get("level") == "subject":
        has_curves = results["study"]["training"]["optimizer"] not in FROM_SUMS
        people = drawn(roc_and_calibration, results["arms"])
        return {"people": people, "curves": drawn(_curves, results) if has_curves else None}
    named = len(next(iter(results["arms"].values()))["subjects"]) <= _MAX_NAMED
    return {
        "subjects": drawn(_subjects if named else _distribution, results),
        "curves": drawn(_curves, results),
    }


def band(axes: Axes, places: Sequence[float], estimates: Sequence[tuple], **line: Any) -> None:
    """A line through means, and their intervals if all have one."""
    means, intervals = zip(*estimates, strict=True)
    axes.plot(places, means, **line)
    if all(intervals):
        low, high = zip(*intervals, strict=True)
        axes.fill_between(places, low, high, color=line["color"], alpha=0.12, lw=0)


def accuracy_axis(axes: Axes, results: Json) -> None:
    axes.axhline(results["chance"], color=SOFT, ls=":", lw=1, label="chance")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color=GRID_LINE)
    axes.set_axisbelow(True)


def _finish(figure: Figure, axes: Axes, results: Json) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=5)
    if results["synthetic"]:  # a figure travels without its page
        figure.text(0.01, 0.96, "Synthetic data", color="#92400e", weight="bold", va="center")
    return figure


def _subjects(results: Json) -> Figure:
    first = next(iter(results["arms"].values()))["subjects"]
    order = sorted(first, key=lambda s: (first[s]["site"], first[s]["balanced_accuracy"]))
    figure = new_figure(3.7)
    axes = figure.add_subplot()
    scores = np.array([
        [arm["subjects"][subject]["balanced_accuracy"] for subject in order]
        for arm in results["arms"].values()
    ])  # fmt: skip
    axes.vlines(range(len(order)), scores.min(axis=0), scores.max(axis=0), color=FAINT, zorder=1)
    for arm, values in zip(results["arms"], scores, strict=True):
        hollow: dict[str, Any] = {"mfc": "white", "ms": 8} if arm == "pooled" else {}
        axes.plot(values, ls="", label=arm, clip_on=False, **ARMS[arm], **hollow)
    # Of the first arm only, since the arms' points often coincide.
    if unsure := [n for n, subject in enumerate(order) if first[subject].get("unsure")]:
        ring: dict[str, Any] = {"marker": "o", "ms": 14, "mfc": "none", "mec": "#b42318"}
        name = f"{next(iter(results['arms']))} is unsure"
        axes.plot(unsure, scores[0, unsure], ls="", label=name, clip_on=False, **ring)
    sites, starts, sizes = np.unique([first[s]["site"] for s in order], True, return_counts=True)
    for start, size in zip(starts[::2], sizes[::2], strict=True):
        axes.axvspan(start - 0.5, start + size - 0.5, color="#f4f6f9", zorder=0)
    if len(sites) <= 10:
        top = axes.secondary_xaxis("top")
        top.set_ticks(starts + (sizes - 1) / 2, [short(site) for site in sites])
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(order)), map(short, order), **slant if len(order) > 8 else {})
    accuracy_axis(axes, results)
    axes.set(xlim=(-0.5, len(order) - 0.5), ylabel="Balanced accuracy", ylim=(None, 1.02))
    return _finish(figure, axes, results)


def _distribution(results: Json) -> Figure:
    figure = new_figure(3.2)
    axes = figure.add_subplot()
    for arm, scores in results["arms"].items():
        values = sorted(own["balanced_accuracy"] for own in scores["subjects"].values())
        axes.plot(range(1, len(values) + 1), values, label=arm, markevery=0.1, **ARMS[arm])
    accuracy_axis(axes, results)
    axes.set_xlabel(f"{results['split_by'].capitalize()}s, from worst to best within each arm")
    axes.set_ylabel("Balanced accuracy")
    return _finish(figure, axes, results)


def _curves(results: Json) -> Figure:
    figure = new_figure(3.2)
    loss, accuracy = figure.subplots(1, 2)
    for arm, scores in results["arms"].items():
        for axes, key in ((loss, "training_loss"), (accuracy, "balanced_accuracy")):
            values = np.array(scores["curves"][key], float)
            every = len(values) // 30 + 1
            axes.plot(
                range(1, len(values) + 1), values, label=arm, ms=4, markevery=every, **ARMS[arm]
            )
            count_axis(axes)
    title = "Training loss" + " (private arms withhold it)" * bool(results["privacy"])
    loss.set(title=title, xlabel="Round", ylim=(0, None))
    tested = "people" if results.get("level") == "subject" else "windows"
    loss.grid(axis="y", color=GRID_LINE)
    accuracy.set(title=f"Balanced accuracy on the test {tested}", xlabel="Round")
    accuracy_axis(accuracy, results)
    return _finish(figure, accuracy, results)
