"""What each of these studies writes."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from fedeeg.pages.plots import png
from sim.datasets.base import Dataset
from sim.evaluation.experiment import Experiment

FORMAT = 1


def about(experiment: Experiment, dataset: Dataset) -> Json:
    study = experiment.study
    return {
        "format": FORMAT,
        "dataset": experiment.simulation.dataset,
        "synthetic": dataset.synthetic,
        "model": study.model.name,
        "chance": 1 / len(study.classes),
        "notes": list(dataset.notes),
        "study": study.model_dump(exclude_none=True),
    }


def title(results: Json) -> str:
    return (
        f"{results['model']} on {'synthetic data' if results['synthetic'] else results['dataset']}"
    )


def write(out: Path, name: str, results: Json, figure: Figure | None = None) -> None:
    write_atomically(out / f"{name}.json", (json.dumps(results, indent=1) + "\n").encode())
    if figure:
        write_atomically(out / f"{name}.png", png(figure, dpi=140))
