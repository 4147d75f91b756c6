"""The loss curves and the attention maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedeeg.pages.plots import GRID_LINE, INK, ORANGE, SOFT, count_axis, new_figure, short, styled
from sim.reproduce.papers.camnn.attention import Attended, attended
from sim.reproduce.papers.camnn.tables import PUBLISHED
from sim.reproduce.runs import LINES, Runs
from study.schema import Study

_MAX_CLASSES, _EXAMPLES = 4, 3  # that fit side by side, and one above the other


def draw(runs: dict[str, Runs]) -> dict[str, Figure]:
    camnn = runs["camnn"]
    windows = attended(camnn.sound)
    with styled():
        return {
            "CAMNN loss curves, over all folds. The test loss stands for the paper's validation "
            "loss, and chose nothing.": _camnn_losses(camnn),
            "Training loss by network, as the mean over the folds. The federated loss is measured "
            "while the sites train, before their weights are averaged.": _training_losses(runs),
            "Attention maps, of the first fold's federated model. Three evenly spaced test windows "
            "of each class, each at its own scale, over the attention averaged across the "
            "decoder's steps. Last row: each step's mean over all test windows. A cell sees well "
            "beyond its width, and shows where the network looks, not what the brain "
            "does.": _attention(windows, camnn.sound.experiment.study),
        }


def _by_epoch(axes: Axes, values: list, **line: Any) -> None:
    axes.plot(range(1, len(values) + 1), np.array(values, float), **line)
    count_axis(axes)
    axes.grid(axis="y", color=GRID_LINE)


def _camnn_losses(camnn: Runs) -> Figure:
    figure = new_figure(3.2)
    panels = figure.subplots(1, len(camnn.arms), sharey=True)
    for axes, (arm, scores) in zip(panels, camnn.arms.items(), strict=True):
        curves = scores["curves"]
        _by_epoch(axes, curves["training_loss"], color=SOFT, label="training")
        _by_epoch(axes, curves["test_loss"], color=ORANGE, marker="o", ms=3, label="test")
        axes.set(title=arm.capitalize(), xlabel="Round" if arm == "federated" else "Epoch")
    panels[0].set(ylabel="Cross-entropy", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def _training_losses(runs: dict[str, Runs]) -> Figure:
    figure = new_figure(4.8)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (name, (title, _)) in zip(panels.flat, PUBLISHED.items(), strict=True):
        for arm, scores in runs[name].arms.items():
            _by_epoch(axes, scores["curves"]["training_loss"], label=arm, **LINES[arm])
        axes.set(title=title, xlabel="Epoch, or round", ylabel="Training loss")
        axes.label_outer()
    panels[0, 0].set_ylim(0, None)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def _attention(found: Attended, study: Study) -> Figure:
    labels, signal = np.unique(found.labels)[:_MAX_CLASSES], study.signal
    _, n_steps, n_rows, n_columns = found.attention.shape
    relative = found.attention * n_rows * n_columns
    # A padded convolution centres its first output on the first sample.
    span = (-0.5 * signal.window / n_columns, signal.window * (1 - 0.5 / n_columns))
    colours: dict[str, Any] = {"cmap": "PuOr_r", "vmin": 0, "vmax": 2, "aspect": "auto"}
    places, times = np.arange(len(signal.channels)), np.arange(signal.n_times) / signal.sfreq
    figure = new_figure(5.6)
    panels = figure.subplots(_EXAMPLES + 1, len(labels), sharex=True, sharey="row", squeeze=False)
    for label, (*examples, mean) in zip(labels, panels.T, strict=True):
        rows = np.flatnonzero(found.labels == label)
        for n, axes in enumerate(examples):
            row = rows[len(rows) * (2 * n + 1) // (2 * _EXAMPLES)]
            extent = (*span, len(places) - 0.5, -0.5)
            axes.imshow(relative[row].mean(axis=0), extent=extent, alpha=0.7, **colours)
            scaled = found.inputs[row].T / (2.1 * np.abs(found.inputs[row]).max())
            axes.plot(times, places - scaled, color=INK, lw=0.8)
            axes.set_yticks(places, signal.channels)
        examples[0].set_title(short(study.classes[label]))
        by_step = relative[rows].mean(axis=(0, 2))
        image = mean.imshow(by_step, extent=(*span, n_steps + 0.5, 0.5), alpha=0.7, **colours)
        mean.set(xlabel="Seconds into the window", xlim=(0, span[1]), yticks=range(1, n_steps + 1))
    panels[-1, 0].set_ylabel("Mean, by step")
    meaning = "Attention (1 is an even spread)"
    figure.colorbar(image, ax=panels, label=meaning, aspect=30, extend="max")
    return figure
