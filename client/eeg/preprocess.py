"""Bringing a recording or a stream to the study's channels, band, reference and rate."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from client.eeg.cleaning.mains import without_mains
from client.eeg.filters import band_pass, rate_ratio, resample
from client.eeg.formats.source import CHUNK_VALUES
from client.eeg.interpolation import ChannelMap
from client.eeg.recording import Recording
from client.eeg.window_plan import Piece
from fedeeg.errors import InputError
from study.schema import Signal

_SETTLE_CYCLES = 8  # of the band's lowest frequency, after which the filter has forgotten an edge
_LONGEST_SETTLE = 120  # seconds
_PAST_CYCLES, _FUTURE_CYCLES = 3, 2  # that a causal filter reads, and guesses
_LONGEST_CYCLE = 10  # seconds


def require_band(recording: Recording, signal: Signal) -> None:
    sfreq = recording.raw.info["sfreq"]
    if signal.band != "none" and signal.band[1] >= sfreq / 2:
        raise InputError(
            f"{recording.name} was sampled at {sfreq:g} Hz and holds nothing above "
            f"{sfreq / 2:g} Hz. Lower signal.band."
        )


def preprocess(
    samples: np.ndarray,
    sfreq: float,
    channel_map: ChannelMap,
    signal: Signal,
    *,
    causal: bool = False,
    past: int = 0,
) -> np.ndarray:
    """Interpolate, filter, reference, resample and notch one unbroken stretch.

    A forward filter alone would shift each frequency by another delay, and hand the model
    waveforms that it has never seen. So a causal stretch is filtered both ways too, with the past
    before it and a flat guess in place of the future.

    Parameters
    ----------
    samples : ndarray, shape (n_sources, n_samples)
        The sources of `channel_map`, in µV at `sfreq` Hz.
    causal : bool
        Whether the samples end in the present, so that their end matters most.
    past : int
        How many of a causal stretch's first samples serve only to settle the filter.

    Returns
    -------
    ndarray, shape (n_chans, n_times)
        In µV at the study's rate, as float32, from the first sample after the past.
    """
    data = channel_map.matrix @ samples if channel_map.interpolated else samples
    ratio, margin = rate_ratio(sfreq, signal.sfreq), 0
    if causal:
        ratio = rate_ratio(sfreq, signal.sfreq, longest=max(1000, math.ceil(sfreq / signal.sfreq)))
        # What the resampling filter reaches, in whole periods so that a sample falls on the start.
        margin = ratio.denominator * math.ceil(12 / min(ratio.numerator, ratio.denominator))
        cycle = _cycle(signal, sfreq)
        pads = [(0, 0), (margin, max(margin, _FUTURE_CYCLES * cycle))]
        # The recent mean was a better guess on real EEG than a mirror image or the last value.
        data = np.pad(data, pads, mode="mean", stat_length=cycle)
    if signal.band != "none":
        low, high = signal.band
        data = band_pass(data, sfreq, low, high, padding="none" if causal else "odd")
    data = data[:, past : samples.shape[1] + 2 * margin]
    if signal.reference == "average":
        data = data - data.mean(axis=0)
    data = resample(data, ratio)[:, int(margin * ratio) :]
    if signal.clean:  # the guessed future has no hum, so the notch must not see it
        real = max(math.ceil((samples.shape[1] - past) * ratio), signal.n_times)
        data = without_mains(data[:, :real], signal)
    return data.astype(np.float32)


def causal_past(signal: Signal, sfreq: float) -> int:
    """How many samples before a causal window settle its filter."""
    return _PAST_CYCLES * _cycle(signal, sfreq)


def _cycle(signal: Signal, sfreq: float) -> int:
    if signal.band == "none":
        return 1
    return math.ceil(min(1 / min(signal.band[0], 4), _LONGEST_CYCLE) * sfreq)


def piece_windows(
    recording: Recording, piece: Piece, channel_map: ChannelMap, signal: Signal
) -> Iterator[np.ndarray]:
    """The piece's windows in µV, in batches of shape (n, n_chans, n_times).

    Nothing outside the piece is read, so no filter carries signal in from another class, from a
    fault or across a gap. A long piece is filtered in overlapping parts, in bounded memory.
    """
    require_band(recording, signal)
    sfreq = recording.raw.info["sfreq"]
    ratio = rate_ratio(sfreq, signal.sfreq)
    low = signal.band[0] if signal.band != "none" else 1
    margin = math.ceil(min(_SETTLE_CYCLES / min(low, 4), _LONGEST_SETTLE) * sfreq)
    samples = max(2 * CHUNK_VALUES // len(channel_map.sources), 2 * margin)
    per_batch = max(int(samples * min(float(ratio), 1) / max(signal.n_step, signal.n_times / 4)), 1)
    for first in range(0, piece.n_windows, per_batch):
        count = min(per_batch, piece.n_windows - first)
        begin, size = first * signal.n_step, (count - 1) * signal.n_step + signal.n_times
        # Parts start where an old and a new sample coincide, so that all share one grid.
        skipped = max(int(begin / ratio) - margin, 0) // ratio.denominator * ratio.denominator
        stop = min(piece.start + math.ceil((begin + size) / ratio) + margin, piece.stop)
        read = _read(recording, channel_map.sources, piece.start + skipped, stop)
        data = preprocess(read, sfreq, channel_map, signal)
        data = data[:, begin - int(skipped * ratio) :][:, :size]
        data = np.pad(data, [(0, 0), (0, size - data.shape[1])], mode="edge")  # lost to rounding
        yield sliding_window_view(data, signal.n_times, axis=1)[:, :: signal.n_step].swapaxes(0, 1)


def _read(recording: Recording, channels: list[str], start: int, stop: int) -> np.ndarray:
    raw = recording.raw
    data = raw.get_data([raw.ch_names.index(name) for name in channels], start, stop) * 1e6
    if not np.isfinite(data).all():
        raise InputError(f"{recording.name} holds values that are not numbers. Export it again.")
    if not np.ptp(data, axis=1).any():
        raise InputError(f"{recording.name} is flat on every channel. Replace it or remove it.")
    return data
