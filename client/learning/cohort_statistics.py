"""What a model keeps of the people who trained it, for a recording that cannot align itself.

Aligning a recording of one class by itself removes just what tells its class. The mean alignment
of the cohort does not, and the cohort also shows how much a recording of every class changes.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor

from client.eeg.windows import Windows, by_subject
from client.learning.alignment import model_inputs, network_for, whiteners
from client.learning.device import reproducible
from fedeeg.errors import InputError
from models import spd
from models.networks.tangent import Tangent
from models.spec import ModelSpec
from study.schema import Signal, Study

_PEOPLE, _WINDOWS, _CHANNELS = 24, 256, 24  # no more are looked at
_FEWEST_PEOPLE = 6  # to judge a recording by
_MARGIN = 0.75  # beyond the cohort's most extreme member
_RUN = 32  # neighbouring windows


class CohortStatistics(BaseModel):
    every_class: bool  # whether most people had every class
    whitener: list | None = None
    reach: float = 0  # how far from that the whitener of one class of a person may lie
    least_change: float | None = None  # None if `change` does not tell one class from all

    @property
    def alignment(self) -> Tensor | None:
        return None if self.whitener is None else torch.tensor(self.whitener, dtype=torch.float64)

    def resembles(self, own: Tensor) -> bool:
        """Another amplifier or montage can put a person so far off that the mean is no use.

        `own` is the person's whitener, (n_chans, n_chans) or (n_bands, n_chans, n_chans).
        """
        mean = self.alignment
        return mean is not None and float((spd.logm(own) - spd.logm(mean)).norm()) <= self.reach


def spread(count: int, most: int) -> np.ndarray:
    """At most so many of `count` places, in runs of neighbours that lie evenly over them all."""
    if count <= most:
        return np.arange(count)
    run = min(_RUN, most)
    starts = np.linspace(0, count - run, most // run).astype(np.int64)
    return (starts[:, None] + np.arange(run)).ravel()


def change(spec: ModelSpec, signal: Signal, signals: np.ndarray) -> float:
    """The share of the variation in band covariance that outlasts a window. Near 0 in one state.

    `signals` holds one person's windows (n, n_chans, n_times) in µV, in order of time.
    """
    return _lasting(_vectors(spec, signals[spread(len(signals), _WINDOWS)]), signal)


def _vectors(spec: ModelSpec, signals: np.ndarray) -> np.ndarray:
    """From windows (n, n_chans, n_times) in µV to aligned tangent vectors (n, n_features)."""
    every = math.ceil(spec.n_chans / _CHANNELS)
    reader = Tangent(replace(spec, preset="linear", channels=spec.channels[::every]))
    return model_inputs(reader, signals[:, ::every], signals[:, ::every])


def _lasting(vectors: np.ndarray, signal: Signal) -> float:
    """The autocorrelation of vectors (n, n_features), at the first lag that parts two windows."""
    lag = signal.n_times // signal.n_step + 1  # such windows neither overlap nor touch
    if len(vectors) <= lag or not (centred := vectors - vectors.mean(axis=0)).any():
        return 0.0
    return float((centred[lag:] * centred[:-lag]).mean() / centred.var())


def describe_cohort(study: Study, windows: Windows, trained: np.ndarray) -> CohortStatistics:
    """Of the people in the `trained` rows, which are indices (n_trained,)."""
    people = [trained[own] for own in by_subject(windows.subjects[trained]).values()]
    whole = [own for own in people if len(set(windows.labels[own])) == len(study.classes)]
    every_class = len(whole) > len(people) / 2
    if not every_class or study.signal.alignment == "none":
        return CohortStatistics(every_class=every_class)
    chosen = [
        own[np.lexsort((windows.starts[own], windows.recordings[own]))][spread(len(own), _WINDOWS)]
        for own in whole[:: math.ceil(len(whole) / _PEOPLE)]
    ]
    with reproducible():
        network, logarithms = network_for(study), []
        for own in chosen:
            labels = windows.labels[own]
            groups = [np.arange(len(own)), *(np.flatnonzero(labels == n) for n in set(labels))]
            logarithms.append(spd.logm(whiteners(network, windows.signals[own], groups)))
        of_people = torch.stack([own[0] for own in logarithms])
        of_parts = torch.cat([own[1:] for own in logarithms])
        mean = of_people.mean(dim=0)
        return CohortStatistics(
            every_class=True,
            whitener=spd.expm(mean).numpy().round(9).tolist(),
            reach=float((of_parts - mean).flatten(1).norm(dim=1).max()) / _MARGIN,
            least_change=_least_change(study, windows, chosen),
        )


def _least_change(study: Study, windows: Windows, people: list[np.ndarray]) -> float | None:
    """The `change` below which a signal holds one state. Each person is row indices (n_own,)."""
    if len(people) < _FEWEST_PEOPLE:
        return None
    in_all, in_one = [], []
    for own in people:
        try:
            vectors, labels = _vectors(study.spec, windows.signals[own]), windows.labels[own]
        except InputError:  # windows too short for any band
            return None
        in_all.append(_lasting(vectors, study.signal))
        in_one += [_lasting(vectors[labels == label], study.signal) for label in set(labels)]
    least = _MARGIN * min(in_all)
    return least if least > max(float(np.median(in_one)), 0) else None
