"""Predictions as a stream, for neurofeedback software."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

FORMAT = 1


class Publisher:
    """A probability for each class and then `usable`: 1, or 0 beside NaN for each probability."""

    def __init__(self, lsl: Any, name: str, classes: Sequence[str]) -> None:
        labels = [*(f"p_{label}" for label in classes), "usable"]
        info = lsl.StreamInfo(
            name, "Predictions", len(labels), lsl.IRREGULAR_RATE, "float32", f"fedeeg:{name}"
        )
        info.set_channel_labels(labels)
        info.desc().append_child_value("format", str(FORMAT))
        self._outlet, self._nothing = lsl.StreamOutlet(info), [math.nan] * len(classes) + [0.0]

    def publish(self, probabilities: np.ndarray | None, time: float) -> None:
        """Send probabilities (n_classes,), or None if unusable, stamped `time` in seconds."""
        sample = self._nothing if probabilities is None else [*probabilities.tolist(), 1.0]
        self._outlet.push_sample(sample, time)
