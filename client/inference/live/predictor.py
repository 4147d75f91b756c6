"""Predictions that use no later sample, for a stream and for a recording alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from client.acquisition.stream import Chunk, Layout, Marker, chunks_of
from client.inference.live.doubt import Doubter
from client.inference.live.guide import Guide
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
    calibrated: bool = True  # if not, the probabilities are only a guess
    markers: Sequence[Marker] = ()  # that came since the last window, timed from the first sample


class Predictor:
    """A model with a whitener is used as it is. Another aligns to all usable windows so far,
    until a `guide` has calibrated it.
    """

    def __init__(
        self, saved: SavedModel, doubter: Doubter | None = None, guide: Guide | None = None
    ) -> None:
        self._saved, self._doubter, self.guide = saved, doubter, guide
        self.signal = Signal.model_validate(saved.preprocessing)
        self.is_aligning = saved.whitener is None and self.signal.alignment != "none"
        self._windower: Windower | None = None
        self._meet(0)

    def _meet(self, person: int) -> None:
        """Nothing that was heard of the last person is used for this one."""
        network = self._saved.build()
        alignment = CausalAligner(network) if self.is_aligning else self._saved.whitener
        self._calibration = Calibration(network, alignment)
        self._person, self._is_fitted = person, False
        if self._doubter:
            self._doubter.forget()

    @property
    def doubt(self) -> str:
        return self._doubter.doubt if self._doubter and not self._is_fitted else ""

    def expect(self, layout: Layout) -> Windower:
        """Raises InputError if such a stream does not fit the model."""
        if self._windower is None or self._windower.layout != layout:
            self._windower = Windower(layout, self.signal)
        return self._windower

    def feed(self, chunk: Chunk) -> list[Prediction]:
        return [self._predict(window) for window in self.expect(chunk.layout).feed(chunk)]

    def _predict(self, window: Window) -> Prediction:
        calibrated = True
        if guide := self.guide:
            if fitted := guide.fit():
                self._calibration, self._is_fitted = fitted, True
            if self._person != guide.person:
                self._meet(guide.person)
            calibrated = guide.is_calibrated
            guide.hear(window)
        if window.signal is None:
            return Prediction(window, None, self.doubt, calibrated)
        network, inputs = self._calibration.network, self._calibration.inputs(window.signal[None])
        [probabilities] = predict(network, inputs)
        if self._doubter and not self._is_fitted:
            self._doubter.hear(network, window.signal, inputs)
        return Prediction(replace(window, signal=None), probabilities, self.doubt, calibrated)


def causal_predictions(
    saved: SavedModel, raw: mne.io.BaseRaw, name: str, doubter: Doubter | None = None
) -> Iterator[Prediction]:
    """What the live command would give for this recording, with no calibration, in order of time.

    Onsets are in seconds from the first sample. `name` is the recording's, for messages.
    """
    predictor = Predictor(saved, doubter)
    for chunk in chunks_of(raw, name, seconds=10):
        yield from predictor.feed(chunk)
