"""Accuracy against epsilon, on the same sites and folds."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from rich.console import Console

from fedeeg import formatting
from fedeeg.aliases import Json
from fedeeg.pages.plots import BLUE, INK, ORANGE, new_figure, styled
from sim.report import plots
from sim.run import run_study
from sim.transfer import files
from study.privacy.cohort_size import TOO_SMALL
from study.schema import Study

_UNITS = {"window": (BLUE, "o"), "subject": (ORANGE, "^")}


def run_sweep(
    studies: Sequence[Study], out: Path, *, device: str, jobs: int | None, console: Console
) -> Json:
    """The first study is the one without privacy. Each has its own run's folder in `out`."""
    points = []
    for study in studies:
        name = f"{study.privacy.unit}-{study.privacy.epsilon:g}" if study.privacy else "plain"
        results = run_study(study, out / name, device=device, jobs=jobs)
        arm = results["arms"]["federated"]
        scores = {key: arm[key] for key in ("balanced_accuracy", "interval")}
        warnings = [note for note in results["notes"] if note.startswith(TOO_SMALL)]
        point = {"run": name, "privacy": results["privacy"], "too_small": bool(warnings)}
        points.append(point | scores)
        console.print(
            f"{name:14} {formatting.percent(arm['balanced_accuracy'])} "
            f"(95% interval {formatting.percent_range(arm['interval'])})"
            + ", synthetic data"
            * results["synthetic"]
        )
        for warning in warnings:
            console.print(warning, soft_wrap=False)
    about = ("dataset", "synthetic", "model", "protocol", "target_data", "chance")
    sweep = {"format": files.FORMAT, **{key: results[key] for key in about}, "points": points}
    with styled():
        files.write(out, "sweep", sweep, _plot(sweep))
    console.print(f"Plot: {out / 'sweep.png'}")
    return sweep


def _plot(sweep: Json) -> Figure:
    plain, *private = sweep["points"]
    figure = new_figure(4, 7)
    axes = figure.add_subplot(xscale="log")
    axes.axhline(plain["balanced_accuracy"], color=INK, ls="--", label="no privacy")
    for unit, (colour, marker) in _UNITS.items():
        if own := [point for point in private if point["privacy"]["unit"] == unit]:
            epsilons = [point["privacy"]["epsilon"] for point in own]
            scores = [(point["balanced_accuracy"], point["interval"]) for point in own]
            label = f"per {unit}, δ = {formatting.decimal(own[0]['privacy']['delta'])}"
            plots.band(axes, epsilons, scores, color=colour, marker=marker, label=label)
    if few := [point for point in private if point["too_small"]]:
        places = [(point["privacy"]["epsilon"], point["balanced_accuracy"]) for point in few]
        ring: Json = {"ls": "", "marker": "o", "ms": 14, "mfc": "none", "color": INK}
        axes.plot(*zip(*places, strict=True), label="cohort too small", **ring)
    ticks = sorted({float(f"{point['privacy']['epsilon']:.2g}") for point in private})
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    plots.accuracy_axis(axes, sweep)
    axes.set(
        title=f"Federated {files.title(sweep)}\nUsed of the test subjects: {sweep['target_data']}",
        xlabel="ε for the whole study (smaller is more private)",
        ylabel="Balanced accuracy, with 95% interval",
    )
    figure.legend(loc="outside lower center", ncols=3)
    return figure
