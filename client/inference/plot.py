"""One recording's predictions over time."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from client.inference.outputs import MADE_BY, Timeline
from fedeeg.pages.plots import COLOURS, FAINT, RULE, SOFT, new_figure, png, styled

_POINTS = 600  # more windows are averaged, or a day would be a solid block of ink


@styled()
def timeline_plot(line: Timeline, classes: Sequence[str]) -> bytes:
    """A PNG file."""
    span = line.onsets[-1] - line.onsets[0]
    unit, scale = ("Hours", 3600) if span > 3 * 3600 else ("Minutes", 60)
    unit, scale = (unit, scale) if span > 600 else ("Seconds", 1)
    palette = COLOURS if len(classes) <= len(COLOURS) else colormaps["tab20"](range(20))
    colours: list = [*(palette[n % len(palette)] for n in range(len(classes))), FAINT]
    strips = {"Predicted": line.labels} | ({} if line.truth is None else {"Labelled": line.truth})
    figure = new_figure(4.2, 10)
    top, axes = figure.subplots(2, sharex=True, height_ratios=[len(strips), 9])
    for row, labels in enumerate(strips.values()):
        runs = list(line.stretches(_commonest(labels)))
        bars = [(start / scale, (end - start) / scale) for start, end, _ in runs]
        top.broken_barh(bars, (-row - 0.42, 0.84), color=[colours[n] for *_, n in runs], lw=0)
    top.set_yticks(-np.arange(len(strips)), list(strips))
    top.tick_params(length=0)
    top.spines[:].set_visible(False)
    top.set_title(line.file.encode(errors="replace").decode(), loc="left")
    if np.ravel(line.unsure)[-1]:
        top.set_title("Unsure of this person", loc="right", color="#b42318")
    _curves(axes, line, colours, scale)
    axes.set_xlabel(f"{unit} from the start of the recording")
    names = [*classes, "unusable signal"][: len(classes) + bool((line.labels < 0).any())]
    keys = [Patch(color=colour) for colour in colours[: len(names)]]
    figure.legend(keys, names, loc="outside upper right", ncols=6)
    caveat = textwrap.fill(f"{line.assumed} For research only.".strip(), 160)
    caveat = caveat.encode(errors="replace").decode()  # a plot travels without the terminal
    figure.supxlabel(caveat, x=0.01, ha="left", size=8, color=SOFT)
    return png(figure, dpi=120, made_by=MADE_BY)


def _commonest(labels: np.ndarray) -> np.ndarray:
    """Within each group of windows that the curves average.

    `labels` and the result are class indices (n,), with -1 for none.
    """
    size = math.ceil(len(labels) / _POINTS)
    groups = (labels[first : first + size] + 1 for first in range(0, len(labels), size))
    return np.repeat([np.bincount(group).argmax() - 1 for group in groups], size)[: len(labels)]


def _curves(axes: Axes, line: Timeline, colours: Sequence, scale: float) -> None:
    size = math.ceil(len(line.onsets) / _POINTS)
    firsts, usable = np.arange(0, len(line.onsets), size), line.labels >= 0
    counts = np.add.reduceat(usable.astype(int), firsts)
    sums = np.add.reduceat(np.nan_to_num(line.probabilities), firsts)
    means = sums / np.where(counts, counts, np.nan)[:, None]
    times = line.onsets[np.minimum(firsts + size // 2, len(usable) - 1)] + line.window / 2
    gaps = np.flatnonzero(np.diff(times) > 1.5 * size * line.step) + 1
    times, means = np.insert(times, gaps, np.nan), np.insert(means, gaps, np.nan, axis=0)
    for own, colour in zip(means.T, colours, strict=False):
        axes.plot(times / scale, own, ".-", color=colour, lw=1, ms=2)
    axes.axhline(1 / means.shape[1], color=RULE, lw=0.6, ls=":")
    axes.set_ylabel("Probability" + f", mean of {size} windows" * (size > 1))
    axes.set_ylim(-0.02, 1.02)
    axes.set_xlim(line.onsets[0] / scale, (line.onsets[-1] + line.window) / scale)
