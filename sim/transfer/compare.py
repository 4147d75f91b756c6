"""Several recipes and seeds on the same folds, with paired differences."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from rich.console import Console

from fedeeg.aliases import Json
from fedeeg.errors import InputError
from sim.run import run_study
from sim.transfer import files
from study import metrics
from study.schema import Study

_DECIDE_FOLDS = {
    "dataset",
    "data",
    "protocol",
    "folds",
    "test_subjects",
    "synthetic_subjects",
    "sites",
    "site_sizes",
}


def run_comparison(
    recipes: Mapping[str, Study],
    seeds: Sequence[int],
    out: Path,
    *,
    device: str,
    jobs: int | None,
    console: Console,
) -> Json:
    """The federated arm of each. A subject's score is their mean over the seeds."""
    if len(recipes) < 2:
        raise InputError("Name at least two different recipes: study files, or --models A,B.")
    splits = [
        (s.classes, s.simulation and s.simulation.model_dump(include=_DECIDE_FOLDS))
        for s in recipes.values()
    ]
    if any(split != splits[0] for split in splits):
        raise InputError(
            "The recipes must share their data, classes, sites and folds. Give those as options."
        )
    scores, described = {}, {}
    for number, (name, study) in enumerate(recipes.items(), 1):
        by_subject: dict[str, list[float]] = {}
        for seed in seeds:
            console.print(f"Running {name} with seed {seed}.")
            folder = out / f"recipe-{number}" / f"seed-{seed}"
            run = run_study(
                study.model_copy(update={"seed": seed}), folder, device=device, jobs=jobs
            )
            for subject, score in _subject_scores(run).items():
                by_subject.setdefault(subject, []).append(score)
        scores[name] = {subject: float(np.mean(own)) for subject, own in sorted(by_subject.items())}
        estimate = asdict(metrics.estimate(np.array(list(scores[name].values()))))
        described[name] = {
            "target_data": run["target_data"],
            "privacy": run["privacy"],
            **estimate,
            "subjects": scores[name],
        }
    pairs = [_paired(a, b, scores) for a, b in itertools.combinations(scores, 2)]
    corrected = metrics.holm([pair["p_value"] for pair in pairs])
    results = {
        "format": files.FORMAT,
        **{key: run[key] for key in ("dataset", "synthetic", "protocol")},
        "seeds": list(seeds),
        "recipes": described,
        "comparisons": [
            pair | {"p_value_holm": p} for pair, p in zip(pairs, corrected, strict=True)
        ],
    }
    files.write(out, "compare", results)
    return results


def _subject_scores(run: Json) -> dict[str, float]:
    """Their mean is the balanced accuracy, also where each person has one class."""
    subjects = run["arms"]["federated"]["subjects"]
    if run["level"] != "subject":
        return {subject: own["balanced_accuracy"] for subject, own in subjects.items()}
    true, said = (
        np.array([run["classes"].index(own[key]) for own in subjects.values()])
        for key in ("class", "predicted")
    )
    counts = metrics.confusions(true, said, np.arange(len(true)), n_classes=len(run["classes"]))
    return dict(zip(subjects, metrics.subject_scores(counts).tolist(), strict=True))


def _paired(first: str, second: str, scores: Mapping[str, Mapping[str, float]]) -> Json:
    if list(scores[first]) != list(scores[second]):
        raise InputError(f"{first} and {second} tested different subjects, so cannot be paired.")
    gains = np.array([scores[second][subject] - own for subject, own in scores[first].items()])
    found = metrics.estimate(gains, bounds=(-1, 1))
    return {
        "recipe": second,
        "against": first,
        "difference": found.mean,
        "interval": found.interval,
        "p_value": metrics.paired_p_value(gains),
    }
