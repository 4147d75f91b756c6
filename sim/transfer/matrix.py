"""Every site's own model on every other site, beside the federation of all the others."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console

from client.eeg.windows import subject_classes
from fedeeg.aliases import Json
from fedeeg.errors import InputError, abridge
from fedeeg.pages.plots import new_figure, short, styled
from sim.evaluation.protocols import Fold, make_folds
from sim.evaluation.provenance import require_unseen
from sim.evaluation.scores import Scorer
from sim.execution.folds import run_folds
from sim.run import prepare
from sim.transfer import files
from study.schema import Arm, Study

_OTHERS = "all others, federated"
_MAX_SITES = 20


def run_matrix(study: Study, out: Path, *, device: str, jobs: int | None, console: Console) -> Json:
    """`study` has the protocol leave-site-out."""
    experiment, dataset, sites = prepare(study, device=device, console=console)
    if not 2 <= len(sites) <= _MAX_SITES:
        raise InputError(f"A matrix takes 2 to {_MAX_SITES} sites. Change --sites.")
    left_out = make_folds(study, experiment.simulation, experiment.windows, sites)
    require_unseen(experiment, left_out)

    def scores(folds: list[Fold], arm: Arm) -> list[dict[str, float]]:
        one_arm = replace(
            experiment, simulation=experiment.simulation.model_copy(update={"arms": [arm]})
        )
        outcomes = run_folds(one_arm, folds, out, jobs=jobs, console=console)[arm]
        found = (
            Scorer(experiment, [f]).arm([o])["sites"] for f, o in zip(folds, outcomes, strict=True)
        )
        return [{site: own["balanced_accuracy"] for site, own in one.items()} for one in found]

    rows = dict(
        zip(sites, scores([_alone(site, left_out) for site in sites], "local"), strict=True)
    )
    together = {site: own for one in scores(left_out, "federated") for site, own in one.items()}
    results: Json = files.about(experiment, dataset) | {"target_data": study.target_data}
    classes = subject_classes(experiment.windows)
    if lone := [
        site for site, own in sites.items() if len({c for s in own for c in classes[s]}) == 1
    ]:
        results["notes"].append(f"A score at {abridge(lone)} is of one class only.")
    results |= {"trained_at": rows, "others_federated": together}
    with styled():
        files.write(out, "matrix", results, _plot(results))
    return results


def rows_of(results: Json) -> list[tuple[str, dict[str, float]]]:
    return [*results["trained_at"].items(), (_OTHERS, results["others_federated"])]


def _alone(site: str, left_out: list[Fold]) -> Fold:
    others = [fold for fold in left_out if fold.name != site]
    return Fold(
        name=f"only {site}",
        train={site: others[0].train[site]},
        test=np.sort(np.concatenate([fold.test for fold in others])),
        adaptations=tuple(split for fold in others for split in fold.adaptations),
    )


def _plot(results: Json) -> Figure:
    rows, sites = rows_of(results), list(results["trained_at"])
    values = np.array([[row.get(site, np.nan) for site in sites] for _, row in rows])
    figure = new_figure(1.6 + 0.5 * len(rows), 3.2 + 0.8 * len(sites))
    axes = figure.add_subplot()
    axes.imshow(values, cmap="Blues", vmin=results["chance"], vmax=1.3, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        axes.text(column, row, "–" if np.isnan(value) else f"{value:.0%}", ha="center", va="center")
    axes.set_xticks(range(len(sites)), map(short, sites))
    axes.set_yticks(range(len(rows)), [*map(short, sites), _OTHERS])
    used = f"Balanced accuracy. Used of the test subjects: {results['target_data']}"
    axes.set(title=f"{files.title(results)}\n{used}", xlabel="Tested at", ylabel="Trained at")
    return figure
