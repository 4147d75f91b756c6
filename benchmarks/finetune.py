"""A LOSO study on a frozen base, against a loop that runs the whole network at every step."""

from collections import deque
from dataclasses import replace

import numpy as np

from benchmarks.timing import seconds
from client.learning.cohort_inputs import cohort_inputs
from client.learning.examples import Examples
from client.learning.training import model_with, predict
from server.rounds import Round
from sim.evaluation.protocols import Fold, make_folds
from sim.evaluation.trainers import federate
from sim.run import prepare
from sim.studies import load_study


def finetune(data: str | None) -> dict[str, float]:
    """Ours runs every fold, from the windows on. The plain loop runs one, which is scaled up."""
    source = {"dataset": "eegmat", "data": data} if data else {"dataset": "synthetic"}
    tables = {"model": {"name": "secnn-lstm"}, "simulation": source | {"protocol": "loso"}}
    experiment, _, sites = prepare(study := load_study(None, tables), device="cpu")
    windows = experiment.windows
    folds, found = make_folds(study, experiment.simulation, windows, sites), []

    def run(chosen: list[Fold], everyone: Examples) -> None:
        for fold in chosen:
            last: deque[Round] = deque(maxlen=1)
            own = {site: everyone.take(rows) for site, rows in fold.train.items()}
            federate(study, own, fold.name, "cpu", last.append)
            model = model_with(study, last[0].weights, "cpu")
            found.append(predict(model, everyone.array(fold.test)))

    unfrozen = study.model_copy(update={"model": study.model.model_copy(update={"tune": "all"})})
    aligned = Examples(cohort_inputs(unfrozen, windows), windows.labels, windows.subjects)
    ours = seconds(lambda: run(folds, replace(aligned, inputs=cohort_inputs(study, windows))))
    sizes = [sum(map(len, fold.train.values())) for fold in folds]
    plain = seconds(lambda: run(folds[:1], aligned)) * sum(sizes) / sizes[0]
    difference = float(np.abs(found[0] - found[-1]).max())
    return {"ratio": plain / ours, "ours": ours, "plain": plain, "difference": difference}
