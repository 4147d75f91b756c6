"""The paper's fourteen methods. A method's name lists its steps, and the last one classifies."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from torch import nn

from client.learning.examples import Examples
from client.learning.training import make_optimizer, model_with, predict, train_round
from models.networks.attention_rnn import HIDDEN, AttentionRNN
from models.weights import Weights
from sim.evaluation.experiment import Experiment
from sim.evaluation.protocols import Fold
from sim.reproduce.papers.attention_rnn.boosting import Boosting
from sim.reproduce.papers.attention_rnn.schedule import Schedule
from study.seeds import derive_seed, seeded

PROPOSED = "RNN+AB+XGBoost"  # AB is the paper's name for attention
_BATCH = 4096  # samples that are scored at once


@dataclass(frozen=True)
class Job:
    method: str
    fold: Fold
    hidden: int = HIDDEN
    arm: Literal["pooled", "federated", "per-site"] = "pooled"
    encoder: Weights | None = None  # the federation's, where the arm is not pooled


@dataclass(frozen=True, kw_only=True)
class Fit:
    probabilities: np.ndarray  # (test samples, classes)
    decoded: np.ndarray  # the same from the network's own last layer, if it has a network
    errors: np.ndarray  # of that layer on the test samples after each epoch; they choose nothing
    seconds: np.ndarray  # of the processor


def fit(
    experiment: Experiment, job: Job, schedule: Schedule, on_epoch: Callable[[int], None]
) -> Fit:
    """Every step learns from the fold's training samples alone."""
    started, labels = time.process_time(), experiment.windows.labels
    n_classes, steps = len(experiment.study.classes), job.method.split("+")
    seed = derive_seed(experiment.study.seed, job.fold.name) % 2**32
    train, test = np.sort(np.concatenate(list(job.fold.train.values()))), job.fold.test
    x, decoded, errors = experiment.inputs[:, :, 0], np.empty((0, n_classes)), np.empty(0)
    if job.arm == "pooled":  # no site knows the others' scale
        x = StandardScaler().fit(x[train]).transform(x)
    for step in steps:
        if step in ("PCA", "EIG"):
            x = _projected(step, x, train)
        elif step == "DWT":
            x = haar(x)
        elif step == "RNN" and job.encoder:
            x = _codes(model_with(experiment.study, job.encoder, experiment.device), x)
        elif step in ("RNN", "CNN"):
            with seeded(seed):
                network = _network(experiment, job, x.shape[1]).to(experiment.device)
            decoded, errors = _train(experiment, network, x, train, test, seed, on_epoch)
            x = _codes(network, x) if step == "RNN" else x
    if steps[-1] == "XGBoost":
        boosting = Boosting(
            n_classes=n_classes, rounds=schedule.rounds, bins=schedule.bins, seed=seed
        )
        found = _boosted(experiment, job, boosting, x, train)
    elif steps[-1] in ("SVM", "RF", "DT", "LDA"):
        found = np.eye(n_classes)[_classified(steps[-1], x, labels, train, test, schedule, seed)]
    else:
        found = decoded
    return Fit(
        probabilities=found.astype(np.float32),
        decoded=decoded,
        errors=errors,
        seconds=np.array([time.process_time() - started]),
    )


def haar(x: np.ndarray) -> np.ndarray:
    """The orthonormal wavelet transform of each row, to every level. An odd end passes as it is.

    `x` and the result are (n, n_features).
    """
    details = []
    while x.shape[1] > 1:
        paired = x.shape[1] // 2 * 2
        left, right = x[:, 0:paired:2], x[:, 1:paired:2]
        details.append((left - right) / 2**0.5)
        x = np.hstack([(left + right) / 2**0.5, x[:, paired:]])
    return np.hstack([x, *details[::-1]])


def _projected(step: str, x: np.ndarray, train: np.ndarray) -> np.ndarray:
    """PCA only rotates. EIG, as with eigenfaces, keeps the leading half.

    From (n, n_features) to (n, n_components), fitted at the row indices `train` (n_train,).
    """
    width = min(x.shape[1] if step == "PCA" else (x.shape[1] + 1) // 2, len(train))
    return PCA(width, svd_solver="covariance_eigh").fit(x[train]).transform(x)


def _network(experiment: Experiment, job: Job, width: int) -> nn.Module:
    spec = replace(experiment.study.spec, channels=tuple(map(str, range(width))))
    if job.method != "CNN":
        return AttentionRNN(spec, hidden=job.hidden, attention="+AB" in job.method)
    network = nn.Sequential(nn.Flatten(), nn.Unflatten(1, (1, width)))
    for n_inputs, n_filters in ((1, 8), (8, 16)):  # along the channels, in the study's order
        network.extend([nn.Conv1d(n_inputs, n_filters, 3, stride=2, padding=1), nn.ReLU()])
        width = (width + 1) // 2
    network.extend([nn.Flatten(), nn.Linear(16 * width, job.hidden), nn.ReLU()])
    network.add_module("classifier", nn.Linear(job.hidden, spec.n_outputs))
    return network


def _train(
    experiment: Experiment,
    network: nn.Module,
    x: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    seed: int,
    on_epoch: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Train on `x` (n, n_features) at the row indices `train`, and test at `test` (n_test,).

    Returns the last probabilities (n_test, n_classes) and each epoch's error rate (n_epochs,).
    """
    study, labels, errors = experiment.study, experiment.windows.labels, []
    examples, tested = Examples(x[:, :, None], labels).take(train), x[test, :, None]
    optimizer = make_optimizer(network, study.training)
    for epoch in range(1, study.federation.rounds + 1):
        order = derive_seed(seed, epoch)
        train_round(network, optimizer, examples, study.training, round=epoch, seed=order)
        decoded = predict(network, tested, batch_size=_BATCH)
        errors.append(np.mean(decoded.argmax(axis=1) != labels[test]))
        on_epoch(epoch)
    return decoded, np.array(errors)


@torch.no_grad()
def _codes(network: nn.Module, x: np.ndarray) -> np.ndarray:
    """From samples (n, n_features) to the encoder's codes (n, hidden)."""
    assert isinstance(network, AttentionRNN)
    device, encode = next(network.parameters()).device, network.eval().encode
    parts = (x[start : start + _BATCH, :, None] for start in range(0, len(x), _BATCH))
    return np.concatenate([encode(torch.tensor(p, device=device)).cpu().numpy() for p in parts])


def _boosted(
    experiment: Experiment, job: Job, boosting: Boosting, x: np.ndarray, train: np.ndarray
) -> np.ndarray:
    """From `x` (n, n_features) to probabilities (n_test, n_classes). `train` is row indices."""
    labels, test = experiment.windows.labels, job.fold.test
    if job.arm == "pooled":
        return boosting.pooled((x[train], labels[train])).inplace_predict(x[test])
    sites = {site: (x[rows], labels[rows]) for site, rows in job.fold.train.items()}
    if job.arm == "federated":
        return boosting.federated(list(sites.values())).inplace_predict(x[test])
    homes = (experiment.homes[subject] for subject in experiment.windows.subjects[test])
    scorers = np.array([home if home in sites else min(sites) for home in homes])
    found = np.empty((len(test), boosting.n_classes))
    for site in np.unique(scorers):
        found[scorers == site] = boosting.pooled(sites[site]).inplace_predict(
            x[test[scorers == site]]
        )
    return found


def _classified(
    step: str,
    x: np.ndarray,
    labels: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    schedule: Schedule,
    seed: int,
) -> np.ndarray:
    """Class indices (n_test,) for the `test` rows of `x` (n, n_features).

    `labels` holds class indices (n,). `train` (n_train,) and `test` (n_test,) are row indices.
    """
    if step == "SVM":
        train = np.random.default_rng(seed).permutation(train)[: schedule.svm_samples]
    n_seen, alike = len(np.unique(labels[train])), {"class_weight": "balanced"}
    classifier = {
        "SVM": SVC(**alike),
        "RF": RandomForestClassifier(schedule.rounds, random_state=seed, **alike),
        "DT": DecisionTreeClassifier(random_state=seed, **alike),
        "LDA": LinearDiscriminantAnalysis(priors=np.full(n_seen, 1 / n_seen)),
    }[step]
    return classifier.fit(x[train], labels[train]).predict(x[test])
