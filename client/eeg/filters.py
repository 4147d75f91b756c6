"""Filtering and resampling arrays of shape (..., n_times), for every use of a signal."""

from fractions import Fraction
from functools import cache
from typing import Any, Literal

import mne
import numpy as np
from scipy.signal import resample_poly, sosfiltfilt

# How a signal is taken to go on past its ends while it is filtered. "odd" turns it about its last
# sample, as MNE does. "even" mirrors it, which rings less in the short stretches around trials.
Padding = Literal["odd", "even", "none"]
_MIRRORED_SECONDS = 4


@cache
def _butterworth(sfreq: float, low: float, high: float) -> dict[str, Any]:
    return mne.filter.create_filter(None, sfreq, low, high, method="iir", verbose="error")


def band_pass(
    data: np.ndarray, sfreq: float, low: float, high: float, *, padding: Padding = "odd"
) -> np.ndarray:
    """Keep `low` to `high` Hz with MNE's fourth-order Butterworth filter, without a phase shift.

    `data` is (..., n_times) at `sfreq` Hz, and so is the result, in the same unit.
    """
    design = _butterworth(sfreq, low, high)
    if padding == "even":
        return mirrored_filter(design["sos"], data, sfreq)
    length = min(design["padlen"], data.shape[-1] - 1) if padding == "odd" else 0
    return sosfiltfilt(design["sos"], data, padlen=length)


def mirrored_filter(sos: np.ndarray, data: np.ndarray, sfreq: float) -> np.ndarray:
    """Run the sections `sos`, (n, 6), forwards and back over (..., n_times) with even padding."""
    length = min(data.shape[-1] - 1, round(_MIRRORED_SECONDS * sfreq))
    return sosfiltfilt(sos, data, padtype="even", padlen=length)


def rate_ratio(sfreq: float, wanted: float, *, longest: int = 50_000) -> Fraction:
    """New samples for each old one. The two grids meet every `longest` old samples or sooner."""
    return Fraction(wanted / sfreq).limit_denominator(longest)


def resample(data: np.ndarray, ratio: Fraction, *, padtype: str = "line") -> np.ndarray:
    """From (..., n_times) to (..., ceil(n_times * ratio)). The first sample keeps its time.

    MNE's resampling pads to a fast length, which shifts it by up to half a sample.
    """
    if ratio == 1:
        return data
    return resample_poly(data, ratio.numerator, ratio.denominator, axis=-1, padtype=padtype)
