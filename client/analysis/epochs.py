"""The signal around each trial's onset."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import signal

from client.analysis.bands import LOWEST_RATE, band_power
from client.analysis.trials import Trial
from client.eeg.channels import electrode
from client.eeg.filters import band_pass, rate_ratio, resample
from client.eeg.quality import Survey, merged, survey
from client.eeg.window_plan import faults_in
from fedeeg.errors import InputError, abridge

BAND = (0.5, 45.0)
_MARGIN, _BATCH = 16, 300  # seconds: for the filters to settle, and read at once


@dataclass(frozen=True, kw_only=True)
class CuedRecording:
    name: str
    subject: str
    raw: mne.io.BaseRaw
    trials: Sequence[Trial]
    survey: Survey | None = None  # if it was made already


@dataclass(frozen=True, kw_only=True)
class Epochs:
    trials: list[Trial]  # those that were kept
    times: np.ndarray  # seconds from the onset
    signals: np.ndarray  # (n, n_chans, n_times), in µV
    power: np.ndarray  # (n, 5, n_times): each band's squared signal, the mean over the channels
    dropped: Counter[str]


def epoch_times(start: float, end: float, sfreq: float) -> np.ndarray:
    return np.arange(round(start * sfreq), round(end * sfreq)) / sfreq


def require_signal(recording: CuedRecording, found: Survey, channels: Sequence[str]) -> list[str]:
    """The channels' standard names."""
    names = [electrode(channel) or channel for channel in channels]
    if lacking := [name for name in names if name not in found.channels]:
        raise InputError(
            f"{recording.name} lacks {abridge(lacking)}. It has {abridge(found.channels)}."
        )
    if (rate := recording.raw.info["sfreq"]) < LOWEST_RATE:
        raise InputError(
            f"{recording.name} was sampled at {rate:g} Hz. The gamma band needs {LOWEST_RATE} Hz."
        )
    return names


def cut_epochs(
    recording: CuedRecording,
    channels: Sequence[str],
    *,
    start: float = -0.2,
    end: float = 0.8,
    sfreq: float = 256,
    band: tuple[float, float] = BAND,
    reject_uv: float = 150,
) -> Epochs:
    """Filtered before they are cut, and never across a gap or a fault.

    An epoch is dropped if a channel swings by more than `reject_uv` in it.
    """
    raw, times = recording.raw, epoch_times(start, end, sfreq)
    found, rate = recording.survey or survey(raw), raw.info["sfreq"]
    names = require_signal(recording, found, channels)
    trials = sorted(recording.trials, key=lambda trial: trial.onset)
    onsets, offsets = np.array([t.onset for t in trials]), np.rint(times * sfreq).astype(int)
    ratio = rate_ratio(rate, sfreq, longest=2000)
    kept: list[Trial] = []
    signals, power = [np.empty((0, len(names), len(times)))], [np.empty((0, 5, len(times)))]
    dropped = Counter({"at an edge, gap or fault": len(trials)})
    for first, last, rows in _batches(raw, found, names, onsets + start, onsets + end):
        data = signal.detrend(raw.get_data([raw.ch_names.index(n) for n in names], first, last))
        data = 1e6 * resample(data, ratio, padtype="constant")
        at = np.rint((onsets[rows] * rate - first) * float(ratio)).astype(int)[:, None] + offsets
        at = at.clip(0, data.shape[1] - 1)  # rounding can pass an edge by one sample
        cut = band_pass(data, sfreq, *band, padding="even")[:, at].swapaxes(0, 1)
        calm = np.ptp(cut, axis=2).max(axis=1) <= reject_uv
        dropped["at an edge, gap or fault"] -= len(rows)
        dropped[f"over {reject_uv:g} µV"] += int((~calm).sum())
        kept += [trials[row] for row in rows[calm]]
        signals.append(cut[calm])
        power.append(band_power(data, sfreq).mean(axis=0)[:, at[calm]].swapaxes(0, 1))
    return Epochs(
        trials=kept,
        times=times,
        signals=np.concatenate(signals),
        power=np.concatenate(power),
        dropped=+dropped,
    )


def _batches(
    raw: mne.io.BaseRaw, found: Survey, names: list[str], starts: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Sound stretches of samples, each with the epochs that lie in it.

    `starts` and `ends` are (n,) in seconds. The epochs are given as indices into them.
    """
    if set(names) & set(found.dead):
        return
    rate = raw.info["sfreq"]
    faults = np.vstack([fault.stretches for fault in faults_in(raw, found, names)])
    edges = [0, *merged(faults).ravel(), raw.n_times]
    for low, high in zip(edges[::2], edges[1::2], strict=True):
        inside = np.flatnonzero((starts * rate > low - 0.5) & (ends * rate < high + 0.5))
        batch = starts[inside] // _BATCH
        for rows in (inside[batch == number] for number in np.unique(batch)):
            first = max(math.floor((starts[rows[0]] - _MARGIN) * rate), low)
            yield int(first), int(min(math.ceil((ends[rows[-1]] + _MARGIN) * rate), high)), rows
