"""The paper's Figures 3 to 8."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from sklearn.manifold import TSNE

from client.learning.device import reproducible
from fedeeg.pages.plots import COLOURS, new_figure, short, styled
from models.montage import grid_cells
from models.networks.cnn3d import PRESETS
from sim.report.plots import accuracy_axis
from sim.reproduce.papers.cnn3d.published import GRIDS, METHODS, NETWORKS, PROPOSED, SCENARIOS
from sim.reproduce.papers.cnn3d.runs import Findings, Run
from sim.reproduce.papers.cnn3d.tables import accuracies, f1_scores

_MARKERS = "o^sDvP"
_ACROSS = ("loso", "adaptive")
_MAX_NAMED = 48  # subjects that fit along an axis
_MAX_EMBEDDED = 1000  # windows of one subject


def figures(found: Findings) -> dict[str, Figure]:
    with styled(), reproducible():
        return {
            "Before and after adaptation, pooled (the paper's Figure 3)": _adaptation(found),
            "Each subject's accuracy, pooled (the paper's Figure 4)": _subjects(found),
            "t-SNE of the features that each federated network's last layer reads, for the first "
            "test subjects, before adaptation (the paper's Figure 5)": _embeddings(found),
            "Confusion matrices, pooled, in windows (the paper's Figures 6 and 7)": _confusions(
                found
            ),
            "The four grids, with the nose at the top (the paper's Figure 8)": _grids(found),
        }


def _look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def _adaptation(found: Findings) -> Figure:
    figure = new_figure(3.2)
    panels, places = figure.subplots(1, 2, sharey=True), np.arange(len(NETWORKS))
    measures = {"Balanced accuracy": accuracies, "F1 score": f1_scores}
    for axes, (title, measure) in zip(panels, measures.items(), strict=True):
        for scenario, shift, colour in zip(
            _ACROSS, (-0.2, 0.2), ("#a8b0ba", COLOURS[0]), strict=True
        ):
            means = [measure(found, Run(name, scenario)).mean() for name in NETWORKS]
            bars = axes.bar(places + shift, means, 0.38, color=colour, label=SCENARIOS[scenario])
            axes.bar_label(bars, [f"{100 * mean:.0f}" for mean in means], fontsize=8)
        axes.set(title=title, ylim=(0, 1.05), xticks=places, xticklabels=NETWORKS.values())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _subjects(found: Findings) -> Figure:
    figure = new_figure(5.6)
    panels, places = figure.subplots(2, sharex=True, sharey=True), np.arange(len(found.tested))
    for axes, scenario in zip(panels, _ACROSS, strict=True):
        for number, (method, name) in enumerate(reversed(METHODS.items())):
            if (run := Run(method, scenario)) in found.counts:
                at, size = places + (number - 2.5) / 10, 7 if method == PROPOSED else 4
                axes.plot(at, accuracies(found, run), ls="", ms=size, label=name, **_look(number))
        accuracy_axis(axes, {"chance": 1 / len(found.study.classes)})
        axes.set(title=SCENARIOS[scenario].capitalize(), ylabel="Balanced accuracy")
    if len(places) <= _MAX_NAMED:
        axes.set_xticks(places, map(short, found.tested), rotation=45, ha="right")
    else:
        axes.set(xticks=[], xlabel="Subjects")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


def _embeddings(found: Findings) -> Figure:
    figure = new_figure(0.7 + 1.7 * len(found.features))
    panels = figure.subplots(len(found.features), len(NETWORKS), squeeze=False)
    for row, (subject, own) in zip(panels, sorted(found.features.items()), strict=True):
        for axes, network in zip(row, NETWORKS, strict=True):
            features, labels = (a[:: len(a) // _MAX_EMBEDDED + 1] for a in own[network])
            points = _embedded(features)
            for label in np.unique(labels):
                axes.scatter(*points[labels == label].T, s=12, lw=0, alpha=0.8, **_look(label))
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(True)
        row[0].set_ylabel(short(subject))
    for axes, name in zip(panels[0], NETWORKS.values(), strict=True):
        axes.set_title(name)
    classes = [short(name) for name in found.study.classes]
    keys = [Line2D([], [], ls="", **_look(label)) for label in range(len(classes))]
    figure.legend(keys, classes, loc="outside lower center", ncols=min(len(classes), 6))
    return figure


def _embedded(features: np.ndarray) -> np.ndarray:
    """From features (n, n_features) to points (n, 2), by t-SNE."""
    if not np.ptp(features, axis=0).any():  # a network whose units have all died
        return np.zeros((len(features), 2))
    return TSNE(perplexity=min(30, len(features) / 4), random_state=0).fit_transform(features)


def _confusions(found: Findings) -> Figure:
    figure = new_figure(4.4)
    panels = figure.subplots(2, len(NETWORKS), sharex=True, sharey=True)
    classes = [short(name) for name in found.study.classes]
    for row, scenario in zip(panels, _ACROSS, strict=True):
        for axes, (network, name) in zip(row, NETWORKS.items(), strict=True):
            counts = np.mean(found.counts[Run(network, scenario)], axis=0).sum(axis=0)
            shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
            axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
            for (true, called), count in np.ndenumerate(counts) if len(classes) <= 5 else ():
                ink = "white" if shares[true, called] > 0.6 else "black"
                axes.text(called, true, f"{count:,.0f}", ha="center", va="center", color=ink)
            axes.set_xticks(range(len(classes)), classes, rotation=30, ha="right")
            axes.set_yticks(range(len(classes)), classes)
            axes.set_title(f"{name}\n{SCENARIOS[scenario]}")
    figure.supxlabel("Predicted class", size=10)
    figure.supylabel("True class", size=10)
    return figure


def _grids(found: Findings) -> Figure:
    grids = [PRESETS[p] for p in GRIDS if Run(PROPOSED, "loso", preset=p) in found.counts]
    figure, channels = new_figure(3.1), found.study.signal.channels
    widths = [columns for _, columns in grids]
    panels = figure.subplots(1, len(grids), squeeze=False, width_ratios=widths)[0]
    for axes, (rows, columns) in zip(panels, grids, strict=True):
        used = np.zeros((rows, columns))
        for name, (row, column) in zip(channels, grid_cells(channels, rows, columns), strict=True):
            used[row, column] = 1
            size = 7 if len(name) < 4 else 5
            axes.text(column + 0.5, row + 0.5, name, ha="center", va="center", size=size)
        axes.pcolormesh(used, cmap="Blues", vmin=-0.2, vmax=3, edgecolors="white", lw=0.5)
        axes.set(title=f"{rows}×{columns}", aspect="equal", ylim=(rows, 0), anchor="N")
        axes.set_axis_off()
    return figure
