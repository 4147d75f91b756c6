"""Training examples in which one unit of privacy affects no other."""

import math

import numpy as np

from client.eeg.windows import Windows
from client.learning.cohort_inputs import cohort_inputs
from client.learning.examples import Examples
from study.schema import Study

_REFERENCE_EVERY = 4


def window_roles(study: Study, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Which windows train under the unit `window`, and which align them. None overlap.

    A window's role follows from its own place in its recording, and from no other window.
    """
    signal = study.signal
    stride = math.ceil(signal.n_times / signal.n_step)
    slot, offset = np.divmod(windows.starts // signal.n_step, stride)
    if signal.alignment == "none":
        return offset == 0, np.zeros(len(windows), dtype=bool)
    reference = (offset == 0) & (slot % _REFERENCE_EVERY == 0)
    alignable = np.isin(windows.subjects, windows.subjects[reference])
    return (offset == 0) & ~reference & alignable, reference


def training_examples(study: Study, windows: Windows) -> tuple[np.ndarray, Examples]:
    """The rows that the study trains on, and their examples."""
    if study.privacy and study.privacy.unit == "window":
        trained, reference = window_roles(study, windows)
        rows, inputs = np.flatnonzero(trained), cohort_inputs(study, windows, trained, reference)
    else:
        rows, inputs = np.arange(len(windows)), cohort_inputs(study, windows)
    return rows, Examples(inputs, windows.labels[rows], windows.subjects[rows])
