"""A researcher's own data, made up, and a quick study of it."""

import mne
import numpy as np
from torch import nn

from fedeeg import Data, evaluate

CHANNELS = ["F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Pz"]
SFREQ, EACH = 64, 12


def arrays(people=6, channels=CHANNELS):
    """Signals in µV, labels and subjects. The second class has more power on the first channel."""
    signals = np.random.default_rng(0).normal(0, 10, (people * EACH, len(channels), SFREQ))
    labels = np.arange(len(signals)) % 2
    signals[labels == 1, 0] *= 2
    return signals, labels, np.repeat([f"P{n}" for n in range(people)], EACH)


def data(people=6, channels=CHANNELS, **more):
    return Data(*arrays(people, channels), channels, SFREQ, **more)


def epochs():
    signals, labels, subjects = arrays()
    info = mne.create_info(CHANNELS, SFREQ, "eeg")
    events = np.column_stack([SFREQ * np.arange(EACH), np.zeros(EACH, int), 1 + labels[:EACH]])
    return {
        name: mne.EpochsArray(signals[subjects == name] * 1e-6, info, events, event_id={"0": 1, "1": 2}, verbose="error")
        for name in dict.fromkeys(subjects.tolist())
    }  # fmt: skip


def run(given, *, simulation=(), federation=(), **more):
    quick = {"protocol": "holdout", "folds": 2, "arms": ["federated"]}
    return evaluate(
        given,
        simulation=quick | dict(simulation),
        federation={"rounds": 2} | dict(federation),
        **{"model": "tangent", "sites": 2} | more,
    )


def loss(frame):
    return frame.attrs["results"]["arms"]["federated"]["curves"]["test_loss"][-1]


class Normed(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.filters, self.norm = nn.Conv1d(spec.n_chans, 3, 3), nn.BatchNorm1d(3)
        self.classifier = nn.Linear(3, spec.n_outputs)

    def forward(self, x):
        return self.classifier(self.norm(self.filters(x)).square().mean(dim=-1))
