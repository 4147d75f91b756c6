"""The ROC curves and the calibration plot of scores over people."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fedeeg.aliases import Json
from fedeeg.pages.plots import ARMS, FAINT, GRID_LINE, new_figure


def roc_and_calibration(arms: Mapping[str, Json]) -> Figure | None:
    if not (scored := {name: scores for name, scores in arms.items() if scores["roc"]}):
        return None
    figure = new_figure(4.4)
    roc, calibration = figure.subplots(1, 2)
    for name, scores in scored.items():
        style = ARMS[name]
        wide = {"lw": 4, "alpha": 0.5} if name == "pooled" else {}  # it often lies under federated
        label = f"{name}, AUC {scores['auc']:.2f}"
        line = {"color": style["color"], "zorder": style["zorder"], "clip_on": False, **wide}
        roc.plot(*np.array(scores["roc"]).T, label=label, **line)
        said, observed, people = np.array([list(b.values()) for b in scores["calibration"]]).T
        calibration.plot(said, observed, **line)
        calibration.scatter(
            said, observed, 12 + 250 * people / people.sum(), clip_on=False, **style
        )
    roc.legend(loc="lower right")
    roc.set(title="ROC curve", xlabel="1 − specificity", ylabel="Sensitivity")
    calibration.set(
        title="Calibration (larger marks hold more people)",
        xlabel="Probability that the model gave",
        ylabel="Share who had the class",
    )
    for axes in (roc, calibration):
        axes.plot([0, 1], [0, 1], color=FAINT, ls=":", zorder=1)
        axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        axes.grid(color=GRID_LINE)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
