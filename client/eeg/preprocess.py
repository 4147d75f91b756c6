"""Bringing a piece of a recording to the study's channels, band, reference and rate."""

import math
from collections.abc import Iterator
from fractions import Fraction

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import resample_poly

from client.eeg.formats.source import CHUNK_VALUES
from client.eeg.mixing import Mixing
from client.eeg.plan import Piece
from client.eeg.recording import Recording
from models.errors import InputError
from study.schema import Signal

_SETTLE_CYCLES = 8  # of the band's lowest frequency, after which the filter has forgotten an edge
_LONGEST_SETTLE = 120  # seconds


def require_band(recording: Recording, signal: Signal) -> None:
    sfreq = recording.raw.info["sfreq"]
    if signal.band != "none" and signal.band[1] >= sfreq / 2:
        raise InputError(
            f"{recording.name} was sampled at {sfreq:g} Hz and holds nothing above "
            f"{sfreq / 2:g} Hz. Lower signal.band."
        )


def preprocess(
    recording: Recording, piece: Piece, mix: Mixing, signal: Signal
) -> Iterator[np.ndarray]:
    """The piece's windows in µV, in batches of shape (n, n_chans, n_times).

    Nothing outside the piece is read, so no filter carries signal in from another class, from a
    fault or across a gap. A long piece is filtered in overlapping parts, in bounded memory.
    """
    require_band(recording, signal)
    sfreq = recording.raw.info["sfreq"]
    ratio = Fraction(signal.sfreq / sfreq).limit_denominator(50_000)
    low = signal.band[0] if signal.band != "none" else 1
    margin = math.ceil(min(_SETTLE_CYCLES / min(low, 4), _LONGEST_SETTLE) * sfreq)
    samples = max(2 * CHUNK_VALUES // len(mix.sources), 2 * margin)
    per_batch = max(int(samples * min(float(ratio), 1) / max(signal.n_step, signal.n_times / 4)), 1)
    for first in range(0, piece.n_windows, per_batch):
        count = min(per_batch, piece.n_windows - first)
        begin, size = first * signal.n_step, (count - 1) * signal.n_step + signal.n_times
        # Parts start where an old and a new sample coincide, so that all share one grid.
        skipped = max(int(begin / ratio) - margin, 0) // ratio.denominator * ratio.denominator
        stop = min(piece.start + math.ceil((begin + size) / ratio) + margin, piece.stop)
        data = _filtered(recording, piece.start + skipped, stop, mix, signal)
        if ratio != 1:
            # MNE's resampling pads to a fast length, which shifts it by up to half a sample.
            data = resample_poly(data, ratio.numerator, ratio.denominator, axis=1, padtype="line")
        data = data[:, begin - int(skipped * ratio) :][:, :size].astype(np.float32)
        data = np.pad(data, [(0, 0), (0, size - data.shape[1])], mode="edge")  # lost to rounding
        yield sliding_window_view(data, signal.n_times, axis=1)[:, :: signal.n_step].swapaxes(0, 1)


def _filtered(
    recording: Recording, start: int, stop: int, mix: Mixing, signal: Signal
) -> np.ndarray:
    raw = recording.raw
    data = raw.get_data([raw.ch_names.index(name) for name in mix.sources], start, stop) * 1e6
    if not np.isfinite(data).all():
        raise InputError(f"{recording.name} holds values that are not numbers. Export it again.")
    if not np.ptp(data, axis=1).any():
        raise InputError(f"{recording.name} is flat on every channel. Replace it or remove it.")
    if mix.interpolated:
        data = mix.matrix @ data
    if signal.band != "none":
        low, high = signal.band
        data = mne.filter.filter_data(
            data, raw.info["sfreq"], low, high, method="iir", verbose="error"
        )
    return data - data.mean(axis=0) if signal.reference == "average" else data
