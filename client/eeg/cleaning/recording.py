"""Cleaning a whole recording, in one pass and bounded memory."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np

from client.eeg.cleaning.amplitudes import BANDS, Blocks
from client.eeg.cleaning.criteria import (
    MEMORY,
    NOISY,
    artefacts,
    baseline_of,
    noisiness,
    replaceable,
)
from client.eeg.formats.source import CHUNK_VALUES
from client.eeg.interpolation import ChannelMap, map_channels
from client.eeg.quality import Fault, merged
from client.eeg.recording import Recording
from study.schema import Signal


@dataclass(frozen=True)
class Cleaned:
    channel_map: ChannelMap
    faults: list[Fault]
    replaced: list[str]  # noisy channels of the study, now interpolated
    left_in: list[str]  # noisy too, but beyond what may be interpolated


def clean_recording(
    recording: Recording,
    signal: Signal,
    present: Sequence[str],
    dead: Mapping[str, str],
    faults: Sequence[Fault],
) -> Cleaned:
    """Its spans are not looked at. What is `dead` or has `faults` already shapes no baseline."""
    raw, blocks = recording.raw, Blocks.at(recording.raw.info["sfreq"])
    names = [name for name in present if name not in dead]
    amplitudes = _measured(raw, names, blocks, faults)
    numbers = np.arange(amplitudes.shape[-1])
    parts = np.array_split(numbers, max(round(len(numbers) / MEMORY), 1))
    scores = np.array([noisiness(amplitudes[..., part]) for part in parts])
    mostly = np.where(2 * np.count_nonzero(scores, axis=0) > len(parts), scores.mean(axis=0), 0)

    def without(noisy: list[str]) -> ChannelMap:
        return map_channels(
            recording.name, present, {**dead, **dict.fromkeys(noisy, NOISY)}, signal
        )

    gone = replaceable(names, mostly, without)
    channel_map = without(gone)
    rows = [names.index(name) for name in channel_map.sources]
    hits = defaultdict(list)
    for part, score in zip(parts, scores, strict=True):
        own = amplitudes[..., part][:, rows]
        # A channel that is noisy for a while is its own baseline there, so nothing else sees it.
        hits[NOISY].append(part if score[rows][mostly[rows] == 0].any() else part[:0])
        for reason, mask in artefacts(own, baseline_of(own), channel_map.sources).items():
            hits[reason].append(part[mask])
    found = {reason: merged(blocks.middles(np.concatenate(own))) for reason, own in hits.items()}
    return Cleaned(
        channel_map,
        faults=[Fault(reason, "", own) for reason, own in found.items() if len(own)],
        replaced=[name for name in gone if name in channel_map.interpolated],
        left_in=[names[row] for row in rows if mostly[row]],
    )


def _measured(
    raw: mne.io.BaseRaw, names: list[str], blocks: Blocks, faults: Sequence[Fault]
) -> np.ndarray:
    """(bands, n_chans, n_blocks), with NaN for the blocks that meet a fault."""
    picks, count = [raw.ch_names.index(name) for name in names], blocks.count(raw.n_times)
    amplitudes = np.empty((len(BANDS), len(names), count), np.float32)
    per_chunk = max(CHUNK_VALUES // (len(raw.ch_names) * blocks.hop), 1)
    for first in range(0, count, per_chunk):
        last = min(first + per_chunk, count)
        data = raw.get_data(picks, first * blocks.hop, (last + 1) * blocks.hop)
        amplitudes[..., first:last] = blocks.amplitudes(data * 1e6)
    starts = blocks.hop * np.arange(count)
    for fault in faults:
        if fault.channel in ("", *names):
            row = names.index(fault.channel) if fault.channel else slice(None)
            amplitudes[:, row, fault.touches(starts, starts + blocks.size)] = np.nan
    return amplitudes
