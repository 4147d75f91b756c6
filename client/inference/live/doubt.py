"""Whether a model is unsure of the person on a stream, by the windows heard so far."""

from collections import deque

import numpy as np
import torch
from torch import Tensor, nn

from client.inference.calibration import UNSURE
from client.inference.model import Model
from client.learning.adaptation import head_inputs, is_unsure
from client.learning.cohort_statistics import change
from models.own.network import head_of

_FEWEST, _EVERY, _MOST = 60, 10, 256  # usable windows
UNCHECKED = "The model is unsure until it has heard this person for a while in every class."


class Doubter:
    """Makes self-training's check now and then, on the latest windows, and changes no model."""

    def __init__(self, model: Model) -> None:
        self._model, self._count = model, 0
        self._checks = model.adaptation.self_training and not model.is_personal
        self._signals: deque[np.ndarray] = deque(maxlen=_MOST)
        self._features: deque[Tensor] = deque(maxlen=_MOST)
        self.doubt = UNCHECKED if self._checks else UNSURE * model.was_unsure  # empty if none

    def hear(self, network: nn.Module, signal: np.ndarray, inputs: np.ndarray) -> None:
        """One usable window (n_chans, n_times) in µV, and the network's inputs (1, ...) for it."""
        if not self._checks:
            return
        self._signals.append(signal)
        self._features.append(head_inputs(network, inputs))
        self._count += 1
        # One state has no classes to tell apart, so the last verdict stands through it.
        if self._count >= _FEWEST and self._count % _EVERY == 0 and not self._is_one_state():
            head = head_of(network)
            self.doubt = UNSURE * is_unsure(head, torch.cat(list(self._features)))

    def _is_one_state(self) -> bool:
        model = self._model
        if not model.cohort or (least := model.cohort.least_change) is None:
            return False
        return change(model.saved.spec, model.signal, np.array(self._signals)) < least
