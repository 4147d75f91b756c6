"""The paper's Figures 1 to 4 and its confusion matrix, each beside the sound split."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.metrics import roc_curve

from fedeeg.pages.plots import BLUE, GREY, ORANGE, styled
from sim.reproduce.papers.attention_rnn.findings import (
    LEAKY,
    SIZE,
    SOUND,
    SPLITS,
    TRAINING_SHARE,
    Findings,
)
from sim.reproduce.papers.attention_rnn.methods import PROPOSED

_WIDTH = 9.4
_LINES = {LEAKY: (ORANGE, "^"), SOUND: (BLUE, "o")}
_MAX_ANNOTATED = 8  # classes whose cells still fit a number


def figures(found: Findings, classes: list[str]) -> dict[str, Figure]:
    names = [textwrap.fill(name, 20, max_lines=2, placeholder="…") for name in classes]
    with styled():
        return {
            "ROC curves of the proposed method, each class against the others.": _roc(found, names),
            "Confusion matrices of the proposed method, in percent of each true class.": (
                _confusions(found, names)
            ),
            "Training share against test error and time.": _sweep(found, TRAINING_SHARE),
            "Error by epoch of the network's own decoder, for each training share.": _epochs(found),
            "Hidden size against test error and time.": _sweep(found, SIZE),
        }


def _panels(count: int, height: float, **shared: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    return figure, list(np.ravel(figure.subplots(1, count, **shared)))  # type: ignore[call-overload]


def _roc(found: Findings, names: list[str]) -> Figure:
    figure, panels = _panels(len(SPLITS), 3.6, sharey=True)
    lines = {}
    for axes, split in zip(panels, SPLITS, strict=True):
        own = found.methods[split][PROPOSED]
        axes.plot([0, 1], [0, 1], ":", color=GREY)
        for label, name in enumerate(names):
            if 0 < np.mean(own.labels == label) < 1:
                false, true, _ = roc_curve(own.labels == label, own.probabilities[:, label])
                [lines[label, name]] = axes.plot(false, true, color=f"C{label}", linewidth=1.3)
        axes.set(title=split.capitalize(), xlabel="False positive rate")
    panels[0].set_ylabel("True positive rate")
    shown = [name for _, name in lines]
    figure.legend(list(lines.values()), shown, loc="outside lower center", ncols=5)
    return figure


def _confusions(found: Findings, names: list[str]) -> Figure:
    figure, panels = _panels(len(SPLITS), 3.8, sharey=True)
    for axes, split in zip(panels, SPLITS, strict=True):
        counts = found.methods[split][PROPOSED].counts.sum(axis=0)
        percent = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes.imshow(percent, cmap="Blues", vmin=0, vmax=100)
        for (row, column), value in np.ndenumerate(percent) if len(names) <= _MAX_ANNOTATED else ():
            colour = "white" if value > 60 else "black"
            axes.text(column, row, f"{value:.0f}", ha="center", va="center", color=colour)
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(title=split.capitalize(), xlabel="Predicted")
    panels[0].set_ylabel("True")
    return figure


def _sweep(found: Findings, varied: str) -> Figure:
    figure, (errors, times) = _panels(2, 3.2)
    for split, points in found.sweeps[varied].items():
        colour, marker = _LINES[split]
        wrong = [1 - point.tested.accuracy for point in points.values()]
        seconds = [point.fit.seconds[0] for point in points.values()]
        errors.plot(list(points), wrong, color=colour, marker=marker, label=split)
        times.plot(list(points), seconds, color=colour, marker=marker)
    for axes, label in ((errors, "Test error"), (times, "CPU seconds")):
        axes.set(
            xlabel=varied, ylabel=label, xticks=list(points), ylim=(0, 1.1 * axes.get_ylim()[1])
        )
        if varied == TRAINING_SHARE:
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    errors.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _epochs(found: Findings) -> Figure:
    figure, panels = _panels(2, 3.2, sharey=True)
    for axes, (split, points) in zip(panels, found.sweeps[TRAINING_SHARE].items(), strict=True):
        colours = colormaps["viridis"](np.linspace(0.85, 0, len(points)))
        for colour, (share, point) in zip(colours, points.items(), strict=True):
            errors = point.fit.errors
            axes.plot(np.arange(len(errors)) + 1, errors, color=colour, label=f"{share:.0%}")
        axes.set(title=split.capitalize(), xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].set(ylabel="Test error", ylim=(0, 1.05 * panels[0].get_ylim()[1]))
    panels[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", title=TRAINING_SHARE)
    return figure
