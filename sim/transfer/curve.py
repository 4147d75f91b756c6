"""Accuracy against the seconds of a new person's data that calibrate the model.

Every point is scored on the same windows, the later half of each class. Calibration comes from the
start of each class, or of the first class alone, and shares no sample with them.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import joblib
import numpy as np
from matplotlib.figure import Figure
from rich.console import Console

from client.eeg.windows import Windows
from client.learning.calibration import before_and_after, for_one_class, suited
from client.learning.calibration_split import Split, confusions_of, first_seconds, overlapping
from client.learning.device import reproducible
from fedeeg.aliases import Json
from fedeeg.errors import InputError
from fedeeg.pages.plots import BLUE, GREY, ORANGE, new_figure, styled
from models.weights import Weights
from sim.evaluation.protocols import in_time, make_folds
from sim.evaluation.provenance import require_unseen
from sim.execution.folds import run_folds
from sim.execution.workers import count_jobs, pool_of
from sim.report import plots
from sim.run import prepare
from sim.transfer import files
from study import metrics
from study.schema import Study

KINDS = {
    "labelled": (BLUE, "o"),
    "unlabelled": (ORANGE, "^"),
    "one class": (GREY, "s"),
}
Point = tuple[str, float]


def run_curve(
    study: Study,
    seconds: Sequence[float],
    out: Path,
    *,
    device: str,
    jobs: int | None,
    console: Console,
) -> Json:
    experiment, dataset, sites = prepare(study, device=device, console=console)
    simulation, windows = experiment.simulation, experiment.windows
    if simulation.protocol in ("adaptive", "intra") or study.adaptation.calibration != "whole":
        raise InputError("The curve sets the calibration itself. Use kfold, loso or holdout alone.")
    if study.federation.personal != "none":
        raise InputError("The curve adapts the shared model. Leave out federation.personal.")
    folds = make_folds(study, simulation, windows, sites)
    require_unseen(experiment, folds)
    people = [(fold, str(s)) for fold in folds for s in np.unique(windows.subjects[fold.test])]
    for _, subject in people:  # before anything is trained
        _splits(study, windows, subject, seconds)
    kept = replace(experiment, keeps_weights=True)
    outcomes = run_folds(kept, folds, out, jobs=jobs, console=console)["federated"]
    weights = {fold.name: outcome.weights for fold, outcome in zip(folds, outcomes, strict=True)}
    console.print(f"Calibrating to {len(people)} people.")
    found: dict[Point, list[np.ndarray]] = defaultdict(list)
    for counts in pool_of(count_jobs(jobs, experiment.device), return_as="generator")(
        joblib.delayed(_one_person)(
            suited(study, windows, np.concatenate(list(fold.train.values()))),
            weights[fold.name],
            windows.take(windows.subjects == subject),
            seconds,
            experiment.device,
        )
        for fold, subject in people
    ):
        for point, own in counts.items():
            found[point].append(own)
    results: Json = files.about(experiment, dataset) | {"points": []}
    results["notes"].extend(dataset.within_subject_notes)
    for (kind, length), own in found.items():
        estimate = asdict(metrics.estimate(metrics.subject_scores(np.concatenate(own))))
        results["points"].append({"calibration": kind, "seconds": length, **estimate})
    with styled():
        files.write(out, "curve", results, _plot(results))
    return results


def _splits(
    study: Study, windows: Windows, subject: str, seconds: Sequence[float]
) -> dict[Point, Split]:
    earlier, later = in_time(study, windows, subject, 0.5)
    rows, splits = np.union1d(earlier, later), {}
    for kind in KINDS:
        for length in seconds:
            only = 0 if kind == "one class" else None
            calibration = rows[first_seconds(study.signal, windows.labels[rows], length, only)]
            if (
                length < study.signal.window
                or not len(calibration)
                or overlapping(study, windows, calibration, later).any()
            ):
                raise InputError(
                    f"{subject} cannot give {length:g} s of calibration: it must be at least a "
                    "window, and end before the later half of each class. Change --seconds."
                )
            splits[kind, length] = Split(calibration, later)
    return splits


def _one_person(
    study: Study, weights: Weights, windows: Windows, seconds: Sequence[float], device: str
) -> dict[Point, np.ndarray]:
    one_sided = study.model_copy(update={"adaptation": for_one_class(study.adaptation)})
    counts = {}
    with reproducible():
        for (kind, length), split in _splits(
            study, windows, str(windows.subjects[0]), seconds
        ).items():
            own = one_sided if kind == "one class" else study
            _, after, _ = before_and_after(
                own, weights, windows, split, labelled=kind == "labelled", device=device
            )
            counts[kind, length] = confusions_of(study, windows, split.test, after.argmax(axis=1))
    return counts


def label(results: Json, kind: str) -> str:
    return f"{results['study']['classes'][0]} only, unlabelled" if kind == "one class" else kind


def _plot(results: Json) -> Figure:
    figure = new_figure(4, 7)
    axes = figure.add_subplot()
    for kind, (colour, marker) in KINDS.items():
        own = [point for point in results["points"] if point["calibration"] == kind]
        plots.band(
            axes,
            [point["seconds"] for point in own],
            [(p["mean"], p["interval"]) for p in own],
            color=colour,
            marker=marker,
            label=label(results, kind),
        )
    plots.accuracy_axis(axes, results)
    axes.set(
        title=files.title(results),
        xlabel="Seconds of calibration for each class used",
        ylabel="Balanced accuracy, with 95% interval",
    )
    figure.legend(loc="outside lower center", ncols=4)
    return figure
