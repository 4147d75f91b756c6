"""LOSO on eegmat from files to scores, beside MNE, pyRiemann and scikit-learn doing the same.

Both read a minute of each file, reference and resample it, and cut the same windows. Both take
covariances in six bands, recentre each person, and fit a linear classifier in the tangent space.
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
import psutil
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

from benchmarks.timing import race
from fedeeg import load_study, run_study
from models.networks.tangent import EDGES, SHRINKAGE
from study.schema import Study


def _ours(study: Study) -> float:
    with tempfile.TemporaryDirectory() as out:
        return run_study(study, out, jobs=1)["arms"]["pooled"]["balanced_accuracy"]


def _band_covariances(path: Path, study: Study) -> np.ndarray:
    """(bands, windows, n_chans, n_chans)."""
    signal = study.signal
    raw = mne.io.read_raw_edf(path).pick(range(len(signal.channels))).crop(0, 60, False).load_data()
    raw.set_eeg_reference("average").resample(signal.sfreq, method="polyphase")
    starts = np.arange(0, raw.n_times - signal.n_times + 1, signal.n_step)
    samples, bands = raw.get_data(units="uV"), []
    for low, high in itertools.pairwise(EDGES):
        filtered = mne.filter.filter_data(samples, signal.sfreq, low, high)
        windows = filtered[:, starts[:, None] + np.arange(signal.n_times)].swapaxes(0, 1)
        bands.append(Covariances().transform(windows))
    found, identity = np.array(bands), np.eye(len(signal.channels))
    power = np.einsum("bwcc->bw", found)[..., None, None] / len(identity)
    return (1 - SHRINKAGE) * found + SHRINKAGE * power * identity


def _theirs(study: Study, data: str) -> float:
    features, labels, subjects = [], [], []
    with mne.use_log_level("error"):
        for rest in sorted(Path(data).rglob("Subject*_1.edf")):
            files = rest, rest.with_name(rest.name.replace("_1", "_2"))
            own = [_band_covariances(file, study) for file in files]
            # The log-Euclidean mean is ours, and is quicker than pyRiemann's default.
            space = TangentSpace({"mean": "logeuclid", "map": "riemann"})
            features.append(np.hstack([space.fit_transform(band) for band in np.hstack(own)]))
            labels += [label for label, one in enumerate(own) for _ in one[0]]
            subjects += [rest.name] * len(features[-1])
    x = np.vstack(features).astype(np.float32)
    classifier = LogisticRegression(C=2 / (study.training.weight_decay * len(x)))  # our penalty
    folds = {"groups": subjects, "cv": LeaveOneGroupOut(), "scoring": "balanced_accuracy"}
    return float(cross_val_score(classifier, x, labels, **folds).mean())


def tangent_vs_pyriemann(data: str) -> dict[str, float]:
    """On one core, after their imports. Ours writes its report too."""
    simulation = {"dataset": "eegmat", "data": data, "protocol": "loso", "arms": ["pooled"]}
    study = load_study(None, {"model": {"name": "tangent"}, "simulation": simulation})
    rivals, scores = {"ours": partial(_ours, study), "pyriemann": partial(_theirs, study, data)}, {}

    def scored(name: str) -> None:
        scores[f"{name} accuracy"] = rivals[name]()

    cores = (process := psutil.Process()).cpu_affinity()
    process.cpu_affinity(cores[:1])
    try:
        found = race({name: partial(scored, name) for name in rivals}, 3, warm_up=1)
    finally:
        process.cpu_affinity(cores)
    return {"ratio": found["pyriemann"] / found["ours"], **found, **scores}
