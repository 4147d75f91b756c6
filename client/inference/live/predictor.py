"""Predictions that use no later sample, for a stream and for a recording alike."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import mne
import numpy as np

from client.acquisition.stream import Chunk, Layout, chunks_of
from client.inference.live.doubt import Doubter
from client.inference.live.windows import Window, Windower
from client.learning.alignment import CausalAligner
from client.learning.calibration import Calibration
from client.learning.training import predict
from models.file import SavedModel
from study.schema import Signal


@dataclass(frozen=True)
class Prediction:
    window: Window  # with its `onset`, and its `problem` if it has one
    probabilities: np.ndarray | None  # in the order of the model's classes; None if unusable
    doubt: str = ""  # why the model is unsure of the person, if it is


class Predictor:
    """A model with a whitener is used as it is. Another aligns to all usable windows so far."""

    def __init__(self, saved: SavedModel, doubter: Doubter | None = None) -> None:
        self._doubter = doubter
        self.signal = Signal.model_validate(saved.preprocessing)
        self.is_aligning = saved.whitener is None and self.signal.alignment != "none"
        network = saved.build()
        alignment = CausalAligner(network) if self.is_aligning else saved.whitener
        self._calibration = Calibration(network, alignment)
        self._windower: Windower | None = None

    @property
    def doubt(self) -> str:
        return self._doubter.doubt if self._doubter else ""

    def expect(self, layout: Layout) -> Windower:
        """Raises InputError if such a stream does not fit the model."""
        if self._windower is None or self._windower.layout != layout:
            self._windower = Windower(layout, self.signal)
        return self._windower

    def feed(self, chunk: Chunk) -> list[Prediction]:
        return [self._predict(window) for window in self.expect(chunk.layout).feed(chunk)]

    def _predict(self, window: Window) -> Prediction:
        if window.signal is None:
            return Prediction(window, None, self.doubt)
        network, inputs = self._calibration.network, self._calibration.inputs(window.signal[None])
        [probabilities] = predict(network, inputs)
        if self._doubter:
            self._doubter.hear(network, window.signal, inputs)
        return Prediction(replace(window, signal=None), probabilities, self.doubt)


def causal_predictions(
    saved: SavedModel, raw: mne.io.BaseRaw, name: str, doubter: Doubter | None = None
) -> Iterator[Prediction]:
    """What the live command would give for this recording, one for each window in order of time.

    Onsets are in seconds from the first sample. `name` is the recording's, for messages.
    """
    predictor = Predictor(saved, doubter)
    for chunk in chunks_of(raw, name, seconds=10):
        yield from predictor.feed(chunk)
