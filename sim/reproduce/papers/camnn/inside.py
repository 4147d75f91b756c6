"""What a finished fold does not keep: the test loss by epoch, and where CAMNN attends."""

from dataclasses import dataclass

import numpy as np
import torch
from sklearn.metrics import log_loss
from torch import Tensor, nn

from client.examples import Examples
from client.machine import explaining_memory, reproducible
from client.training import model_with, predict
from server.rounds import Round
from sim.evaluation.trainers import pool
from sim.reproduce.request import Trained

_BATCH = 16


@dataclass(frozen=True, kw_only=True)
class Trace:
    training_loss: list[float | None]
    test_loss: list[float]
    inputs: np.ndarray  # the test windows
    labels: np.ndarray
    attention: np.ndarray  # (windows, decoder steps, rows, columns)


def retrace(trained: Trained) -> Trace:
    """Trains the first fold's pooled model again. Its seeds make it the very same model."""
    experiment, fold = trained.experiment, trained.folds[0]
    study, device, windows = experiment.study, experiment.device, experiment.windows
    examples = Examples(experiment.inputs, windows.labels, windows.subjects)
    inputs, labels = experiment.inputs[fold.test], windows.labels[fold.test]
    training_loss, test_loss, weights = [], [], {}

    def on_round(finished: Round) -> None:
        weights.update(finished.weights)
        probabilities = predict(model_with(study, weights, device), inputs)
        training_loss.append(finished.loss)
        test_loss.append(log_loss(labels, probabilities, labels=range(len(study.classes))))

    with reproducible(), explaining_memory():
        sites = {site: examples.take(rows) for site, rows in fold.train.items()}
        pool(study, sites, fold.name, device, on_round)
        attention = attention_maps(model_with(study, weights, device), inputs)
    return Trace(
        training_loss=training_loss,
        test_loss=test_loss,
        inputs=inputs,
        labels=labels,
        attention=attention,
    )


def attention_maps(model: nn.Module, inputs: np.ndarray) -> np.ndarray:
    """Of shape (windows, steps, rows, columns). Rows span the channels, and columns the time."""
    grids: list[torch.Size] = []
    steps: list[Tensor] = []
    encoder, score = model.get_submodule("encoder"), model.get_submodule("score")
    maps = []
    with (
        encoder.register_forward_hook(lambda _, __, features: grids.append(features.shape[2:])),
        score.register_forward_hook(lambda _, __, scores: steps.append(scores.softmax(dim=1))),
    ):
        for start in range(0, len(inputs), _BATCH):
            predict(model, inputs[start : start + _BATCH], batch_size=_BATCH)
            maps.append(torch.stack(steps, dim=1)[..., 0].unflatten(2, grids[-1]).cpu().numpy())
            steps.clear()
    return np.concatenate(maps)
