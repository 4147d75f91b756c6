"""Cleaning windows that were cut elsewhere."""

from dataclasses import dataclass

import numpy as np

from client.eeg.channels import electrode
from client.eeg.cleaning.amplitudes import Blocks
from client.eeg.cleaning.criteria import NOISY, artefacts, baseline_of, noisiness, replaceable
from client.eeg.cleaning.mains import without_mains
from client.eeg.interpolation import ChannelMap, map_channels
from fedeeg.errors import InputError
from study.schema import Signal


@dataclass(frozen=True)
class CleanedEpochs:
    signals: np.ndarray  # all of them, with noisy channels interpolated and without hum
    reasons: np.ndarray  # (n,), why each is to be dropped; empty if it is not
    replaced: int
    left_in: int


def clean_epochs(signals: np.ndarray, signal: Signal) -> CleanedEpochs:
    """One person's windows (n, n_chans, n_times), in µV on the study's channels and rate."""
    names = [electrode(name) or name for name in signal.channels]
    by_window = Blocks.at(signal.sfreq).amplitudes(signals.swapaxes(0, 1))
    if not by_window.shape[-1]:
        raise InputError("Your windows are shorter than the second that signal.clean needs.")
    amplitudes = by_window.reshape(*by_window.shape[:2], -1)

    def without(noisy: list[str]) -> ChannelMap:
        return map_channels("Your data", names, dict.fromkeys(noisy, NOISY), signal)

    scores = noisiness(amplitudes)
    channel_map = without(gone := replaceable(names, scores, without))
    rows = [names.index(name) for name in channel_map.sources]
    own, reasons = amplitudes[:, rows], np.full(len(signals), "", dtype=object)
    for reason, mask in reversed(artefacts(own, baseline_of(own), channel_map.sources).items()):
        reasons[mask.reshape(len(signals), -1).any(axis=1)] = reason
    mended = (channel_map.matrix @ signals[:, rows]).reshape(-1, signals.shape[-1])
    mended = without_mains(mended, signal).reshape(signals.shape).astype(np.float32)
    return CleanedEpochs(mended, reasons, len(gone), int(np.count_nonzero(scores)) - len(gone))
