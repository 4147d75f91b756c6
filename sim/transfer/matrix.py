"""Every site's own model on every other site, beside the federation of all the others."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from models.errors import InputError
from server.report import plots, wording
from server.report.wording import Json
from sim.evaluation.protocols import Fold, make_folds
from sim.evaluation.provenance import require_unseen
from sim.evaluation.scores import Scorer
from sim.run import prepare, run_folds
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
    results = files.about(experiment, dataset) | {"target_data": study.target_data}
    results |= {"trained_at": rows, "others_federated": together}
    shown = [*rows.items(), (_OTHERS, together)]
    table = Table("Trained at, tested at", *sites, box=box.SIMPLE_HEAD, title=files.title(results))
    for name, row in shown:
        table.add_row(name, *(wording.percent(row.get(site)) for site in sites))
    with plots.styled():
        files.write(out, "matrix", results, _plot(results, shown, list(sites)))
    console.print(table, f"Plot: {out / 'matrix.png'}")
    return results


def _alone(site: str, left_out: list[Fold]) -> Fold:
    others = [fold for fold in left_out if fold.name != site]
    return Fold(
        name=f"only {site}",
        train={site: others[0].train[site]},
        test=np.sort(np.concatenate([fold.test for fold in others])),
        adaptations=tuple(split for fold in others for split in fold.adaptations),
    )


def _plot(results: Json, rows: list[tuple[str, dict[str, float]]], sites: list[str]) -> Figure:
    values = np.array([[row.get(site, np.nan) for site in sites] for _, row in rows])
    figure = Figure((3.2 + 0.8 * len(sites), 1.6 + 0.5 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    axes.imshow(values, cmap="Blues", vmin=results["chance"], vmax=1.3, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        axes.text(column, row, "–" if np.isnan(value) else f"{value:.0%}", ha="center", va="center")
    axes.set_xticks(range(len(sites)), map(plots.short, sites))
    axes.set_yticks(range(len(rows)), [*map(plots.short, sites), _OTHERS])
    used = f"Balanced accuracy. Used of the test subjects: {results['target_data']}"
    axes.set(title=f"{files.title(results)}\n{used}", xlabel="Tested at", ylabel="Trained at")
    return figure
