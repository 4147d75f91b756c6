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
from rich import box
from rich.console import Console
from rich.table import Table

from client.adaptation.calibration import Split, first_seconds, overlapping, suited
from client.adaptation.person import before_and_after
from client.eeg.windows import Windows
from client.machine import reproducible
from models.errors import InputError
from models.weights import Weights
from server.report import plots, wording
from server.report.wording import Json
from sim.evaluation.protocols import in_time, make_folds
from sim.evaluation.provenance import require_unseen
from sim.evaluation.workers import count_jobs, pool_of
from sim.run import prepare, run_folds
from sim.transfer import files
from study import metrics
from study.schema import Study

_KINDS = {
    "labelled": ("#0b62a4", "o"),
    "unlabelled": ("#d97706", "^"),
    "one class": ("#7a828c", "s"),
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
    with plots.styled():
        files.write(out, "curve", results, _plot(results))
    _print(results, seconds, console)
    console.print(f"Plot: {out / 'curve.png'}")
    return results


def _splits(
    study: Study, windows: Windows, subject: str, seconds: Sequence[float]
) -> dict[Point, Split]:
    earlier, later = in_time(study, windows, subject, 0.5)
    rows, splits = np.union1d(earlier, later), {}
    for kind in _KINDS:
        for length in seconds:
            only = study.classes[0] if kind == "one class" else None
            calibration = first_seconds(study, windows, rows, length, only)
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
    one_sided = study.adaptation.model_copy(update={"self_training": False})  # it needs every class
    counts = {}
    with reproducible():
        for (kind, length), split in _splits(
            study, windows, str(windows.subjects[0]), seconds
        ).items():
            own = (
                study.model_copy(update={"adaptation": one_sided}) if kind == "one class" else study
            )
            _, after = before_and_after(
                own, weights, windows, split, labelled=kind == "labelled", device=device
            )
            labels, who = windows.labels[split.test], windows.subjects[split.test]
            counts[kind, length] = metrics.confusions(
                labels, after.argmax(axis=1), who, n_classes=len(study.classes)
            )
    return counts


def _label(results: Json, kind: str) -> str:
    return f"{results['study']['classes'][0]} only, unlabelled" if kind == "one class" else kind


def _print(results: Json, seconds: Sequence[float], console: Console) -> None:
    columns = (f"{length:g} s" for length in seconds)
    table = Table("Of each class", *columns, box=box.SIMPLE_HEAD, title=files.title(results))
    for kind in _KINDS:
        own = (point for point in results["points"] if point["calibration"] == kind)
        table.add_row(_label(results, kind), *(wording.percent(point["mean"]) for point in own))
    console.print(table, *results["notes"], sep="\n", soft_wrap=False)


def _plot(results: Json) -> Figure:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot()
    for kind, (colour, marker) in _KINDS.items():
        own = [point for point in results["points"] if point["calibration"] == kind]
        plots.band(
            axes,
            [point["seconds"] for point in own],
            [(p["mean"], p["interval"]) for p in own],
            color=colour,
            marker=marker,
            label=_label(results, kind),
        )
    plots.accuracy_axis(axes, results)
    axes.set(
        title=files.title(results),
        xlabel="Seconds of calibration for each class used",
        ylabel="Balanced accuracy, with 95% interval",
    )
    figure.legend(loc="outside lower center", ncols=4)
    return figure
