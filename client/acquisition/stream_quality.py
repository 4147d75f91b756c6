"""Whether the last seconds of each channel are usable, by the checks that training data passed."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy.signal import periodogram

from client.acquisition.stream import Layout
from client.eeg.quality import survey

_BAND = (1, 40)  # Hz; drift and mains hum are filtered out later, so they do not count
_NOISY_UV = 300.0  # RMS; far above blinks, and enough to spoil a running alignment for minutes
_OFF_HEAD_UV = 2.5


@dataclass(frozen=True)
class Channel:
    name: str
    rms_uv: float | None
    fault: str  # empty if there is none


@dataclass(frozen=True)
class Quality:
    channels: list[Channel]
    problem: str  # of the signal as a whole; empty if there is none


def assess(samples: np.ndarray, layout: Layout) -> Quality:
    """`samples` has shape (channels, n), in µV."""
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg", verbose="error")
    found = survey(mne.io.RawArray(samples * 1e-6, info, verbose="error"))
    faults = {fault.channel: fault.reason for fault in reversed(found.faults)}
    known = abs(samples).max(axis=1) < 1e30  # false for NaN too
    frequencies, power = periodogram(
        np.where(known[:, None], samples, 0), layout.sfreq, window="hann"
    )
    inside = (frequencies >= _BAND[0]) & (frequencies <= _BAND[1])
    rms = np.sqrt(power[:, inside].sum(axis=1) * layout.sfreq / samples.shape[1])
    channels = [
        Channel(name, float(uv) if ok else None, faults.get(name, "noisy" * bool(uv > _NOISY_UV)))
        for name, uv, ok in zip(layout.channels, rms, known, strict=True)
    ]
    problem = ""
    if found.unit_error:
        problem = (
            f"The amplitude is about {found.typical_uv:.2g} µV, where EEG has tens. "
            "Check the contacts, or give the true unit with --unit."
        )
    elif found.typical_uv is not None and found.typical_uv < _OFF_HEAD_UV:
        problem = f"The signal is only {found.typical_uv:.1f} µV. Is the headset on a head?"
    return Quality(channels, problem)
