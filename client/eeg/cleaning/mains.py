"""Removing mains hum."""

import math

import numpy as np
from scipy.signal import iirnotch, sosfiltfilt

from study.schema import Signal

NOTCH_WIDTH = 2  # Hz
_MAINS = (50, 60)
_REACH = 1.8  # times the band's upper edge, from where the band-pass leaves under 1%
_SETTLE_SECONDS = 1.5


def notches(signal: Signal) -> list[int]:
    """In Hz. Every site has both, or a model could tell the sites apart by which one is missing."""
    low, high = (0, math.inf) if signal.band == "none" else signal.band
    top = math.ceil(min(_REACH * high, signal.sfreq / 2))
    found = {hertz for mains in _MAINS for hertz in range(mains, top, mains)}
    return sorted(hertz for hertz in found if signal.clean and hertz > low / _REACH)


def cleaning_in_words(signal: Signal) -> str:
    hum = " and ".join(map(str, notches(signal)))
    return (
        "Noisy channels are interpolated, and windows with a blink, muscle or movement are "
        "dropped, as judged from each recording alone."
        + f" Mains hum is notched out at {hum} Hz."
        * bool(hum)
    )


def without_mains(data: np.ndarray, signal: Signal) -> np.ndarray:
    """`data` is (n_chans, n_times) at the study's rate, and so is the result."""
    if not (found := notches(signal)):
        return data
    sfreq, n_times = signal.sfreq, data.shape[1]
    sos = np.array([np.hstack(iirnotch(f, f / NOTCH_WIDTH, fs=sfreq)) for f in found])
    # Both hums repeat every 0.1 s. Repeating whole periods past each end keeps their phase, where
    # a mirror image would make the notch ring.
    lengths = sfreq * np.arange(1, 11) / 10
    period = min(round(lengths[abs(lengths - lengths.round()).round(6).argmin()]), n_times)
    repeats = math.ceil(_SETTLE_SECONDS * sfreq / period)
    before, after = np.tile(data[:, :period], repeats), np.tile(data[:, -period:], repeats)
    filtered = sosfiltfilt(sos, np.hstack([before, data, after]), padlen=0)
    return filtered[:, before.shape[1] :][:, :n_times]
