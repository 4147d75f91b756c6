"""Power by frequency: in five Chebyshev II bands, and as a spectrogram."""

from functools import cache

import numpy as np
from scipy import signal

from client.eeg.filters import mirrored_filter
from study.spectrum import BANDS

# Each filter runs forward and back, which doubles both: half the power passes at a band's edge.
_EDGE_DB, _STOP_DB = 1.5, 30
_TRANSITION, _WIDEST_HZ = 0.2, 4  # so that gamma's filter has closed at the mains' 50 Hz
LOWEST_RATE = 100  # Hz
_SEGMENT_SECONDS, _HOPS = 0.5, 8


@cache
def _filter(low: float, high: float, sfreq: float) -> np.ndarray:
    stops = [low * (1 - _TRANSITION), high + min(high * _TRANSITION, _WIDEST_HZ)]
    order, edges = signal.cheb2ord([low, high], stops, _EDGE_DB, _STOP_DB, fs=sfreq)
    return signal.cheby2(order, _STOP_DB, edges, "bandpass", fs=sfreq, output="sos")


def band_power(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """From (..., n_times) in µV to each band's squared signal, (..., 5, n_times) in µV².

    Its mean over a window is that window's power. Cut windows afterwards: half a second cannot
    be filtered at 0.5 Hz.
    """
    level = signal.detrend(signals)  # this filter's stop band would let some of an offset through
    bands = [mirrored_filter(_filter(*edges, sfreq), level, sfreq) for edges in BANDS.values()]
    return np.square(np.stack(bands, axis=-2))


def spectrogram(signals: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies, seconds from the first sample, and the density in µV²/Hz at each pair.

    The density is the mean over all of (..., n_times) but time, so power that is not locked in
    phase to the cue stays in it.
    """
    size = min(round(_SEGMENT_SECONDS * sfreq), signals.shape[-1])
    frequencies, times, density = signal.spectrogram(
        signals, sfreq, "hann", size, size - max(size // _HOPS, 1), nfft=2 * size
    )
    shown = (frequencies > 0) & (frequencies <= BANDS["gamma"][1])
    return frequencies[shown], times, density.reshape(-1, *density.shape[-2:]).mean(axis=0)[shown]
