"""Where CAMNN attends."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from client.learning.device import explaining_memory, reproducible
from client.learning.training import model_with, predict
from sim.reproduce.request import Trained

_BATCH = 16


@dataclass(frozen=True, kw_only=True)
class Attended:
    inputs: np.ndarray
    labels: np.ndarray
    attention: np.ndarray  # (windows, decoder steps, rows, columns)


def attended(trained: Trained) -> Attended:
    """The first fold's test windows, under its federated model, whose weights were kept."""
    experiment, rows = trained.experiment, trained.folds[0].test
    weights, inputs = trained.outcomes["federated"][0].weights, experiment.inputs[rows]
    with reproducible(), explaining_memory():
        maps = attention_maps(model_with(experiment.study, weights, experiment.device), inputs)
    return Attended(inputs=inputs, labels=experiment.windows.labels[rows], attention=maps)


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
