"""Bringing a stretch of a recording to the study's channels, band, reference and rate."""

from fractions import Fraction

import mne
import numpy as np
from scipy.signal import resample_poly

from client.eeg.recording import Recording, Span
from models.errors import InputError, abridge
from models.montage import electrode_key
from study.schema import Signal


def preprocess(recording: Recording, span: Span, signal: Signal) -> np.ndarray:
    """Microvolts, of shape (n_chans, samples).

    The span is cut out first, so no filter carries signal in from another class or from padding.
    """
    sfreq = recording.raw.info["sfreq"]
    start, stop = round(span.onset * sfreq), round((span.onset + span.duration) * sfreq)
    data = recording.raw.get_data(_picks(recording, signal.channels), start, stop) * 1e6
    if not np.isfinite(data).all():
        raise InputError(f"{recording.name} holds values that are not numbers. Export it again.")
    if not np.ptp(data, axis=1).any():
        raise InputError(f"{recording.name} is flat on every channel. Replace it or remove it.")
    if signal.band != "none":
        low, high = signal.band
        if high >= sfreq / 2:
            raise InputError(
                f"{recording.name} was sampled at {sfreq:g} Hz and holds nothing above "
                f"{sfreq / 2:g} Hz. Lower signal.band."
            )
        data = mne.filter.filter_data(data, sfreq, low, high, method="iir", verbose="error")
    if signal.reference == "average":
        data -= data.mean(axis=0)
    if sfreq != signal.sfreq:
        # MNE's resampling pads to a fast length, which shifts the signal by up to half a sample.
        ratio = Fraction(signal.sfreq / sfreq).limit_denominator(50_000)
        data = resample_poly(data, ratio.numerator, ratio.denominator, axis=1, padtype="line")
    return data.astype(np.float32)


def _picks(recording: Recording, channels: list[str]) -> list[int]:
    present = {electrode_key(name): index for index, name in enumerate(recording.raw.ch_names)}
    if missing := [name for name in channels if electrode_key(name) not in present]:
        raise InputError(
            f"{recording.name} lacks {abridge(missing)}, which the study's signal.channels asks "
            f"for. It has {abridge(recording.raw.ch_names)}."
        )
    return [present[electrode_key(name)] for name in channels]
