"""One pass over a recording: its amplitudes, and which channel is unusable when."""

from dataclasses import dataclass

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from client.eeg.formats.source import CHUNK_VALUES
from client.eeg.marks import INTERPOLATED, NO_CONTACT, marks_of

_BLOCK_SECONDS = 0.5
_FLAT_UV = 1.0  # peak to peak; a dead Emotiv channel flickers by one step of 0.51 µV
_CLIPPED_UV = 100.0  # weaker signals can dwell on their peak by rounding alone
_CLIPPED_SHARE = 0.02
_DEAD_SHARE = 0.5
PLAUSIBLE_UV = (0.2, 2000.0)
OFF_HEAD_UV = 2.5
_WRONG_GAIN = 30  # times the other channels; no scalp site differs so from the rest
_USUAL_UV = (5.0, 200.0)  # a channel in here is right, however wrong most of the others are
FINGERPRINT_BLOCKS = 60
_REASONS = {INTERPOLATED: "interpolated by the headset", NO_CONTACT: "out of contact"}


@dataclass(frozen=True)
class Fault:
    reason: str
    channel: str  # empty for all
    stretches: np.ndarray  # (n, 2) starts and stops in samples, sorted and apart

    def touches(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """A mask (n,) of the windows that meet it. `starts` and `stops` are (n,) in samples."""
        begun = np.searchsorted(self.stretches[:, 0], stops, side="left")
        ended = np.searchsorted(self.stretches[:, 1], starts, side="right")
        return begun > ended


@dataclass(frozen=True, kw_only=True)
class Survey:
    channels: list[str]
    std_uv: list[float]
    typical_uv: float | None  # the median SD of half a second; None if all is constant
    faults: list[Fault]
    dead: dict[str, str]  # channels that are unusable most of the time, and the main reason
    fingerprints: dict[str, np.ndarray]  # a value every half second from the start

    @property
    def live(self) -> list[str]:
        return [name for name in self.channels if name not in self.dead]

    @property
    def unit_error(self) -> str | None:
        if self.typical_uv is None or PLAUSIBLE_UV[0] <= self.typical_uv <= PLAUSIBLE_UV[1]:
            return None
        return (
            f"The amplitude is implausible: about {self.typical_uv:.2g} µV, where EEG has tens. "
            'This is likely a unit error. Give the true unit in site.toml, as in unit = "mV".'
        )

    @property
    def warnings(self) -> list[str]:
        if self.unit_error:
            return [self.unit_error]
        found = [f"{name} is dead: {why} for most of the time." for name, why in self.dead.items()]
        if self.typical_uv is not None and self.typical_uv < OFF_HEAD_UV and self.live:
            found.append(f"The signal is only {self.typical_uv:.1f} µV. Was the headset on a head?")
        return found


def merged(stretches: np.ndarray) -> np.ndarray:
    """Stretches that touch or overlap, joined.

    From starts and stops (n, 2) in samples to (n_merged, 2), sorted and apart.
    """
    if not len(stretches):
        return np.empty((0, 2), dtype=np.int64)
    starts, stops = stretches[np.argsort(stretches[:, 0])].T
    stops = np.maximum.accumulate(stops)
    apart = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]])


def survey(raw: mne.io.BaseRaw, *, epoch: int | None = None) -> Survey:
    """If it is made of epochs of `epoch` samples, end to end, each is judged apart."""
    picks = mne.pick_types(raw.info, eeg=True, exclude=()).tolist()
    names, n_times = [raw.ch_names[pick] for pick in picks], int(raw.n_times)
    if not picks:
        return Survey(channels=[], std_uv=[], typical_uv=None, faults=[], dead={}, fingerprints={})
    epoch = epoch or n_times
    size = min(max(round(_BLOCK_SECONDS * raw.info["sfreq"]), 8), epoch)
    within = np.minimum(np.arange(0, epoch, size), epoch - size)  # the last block overlaps
    starts = np.add.outer(np.arange(0, n_times, epoch), within).ravel()
    per_chunk = max(CHUNK_VALUES // (len(raw.ch_names) * size), 1)
    parts, moments, counted = [], [], 0
    for first in range(0, len(starts), per_chunk):
        own = starts[first : first + per_chunk]
        data = raw.get_data(picks, own[0], own[-1] + size) * 1e6
        data[~(abs(data) < 1e30)] = np.nan
        parts.append(_measure(sliding_window_view(data, size, axis=1)[:, own - own[0]]))
        moments.append(_moments(data[:, counted - own[0] :]))
        counted = own[-1] + size
    measures = {key: np.hstack([part[key] for part in parts]) for key in parts[0]}
    faults = _marked_faults(raw) + [
        Fault(reason, name, merged(starts[flags, None] + [0, size]))
        for reason in ("missing samples", "flat", "clipped")
        for name, flags in zip(names, measures[reason], strict=True)
        if flags.any()
    ]
    moving = measures["sd"][measures["sd"] > 0]
    dead = _dead(names, faults, n_times) | {n: "marked bad" for n in names if n in raw.info["bads"]}
    alive = {name: sd for name, sd in zip(names, measures["sd"], strict=True) if name not in dead}
    return Survey(
        channels=names,
        std_uv=_pooled_std(np.array(moments)).tolist(),
        typical_uv=float(np.median(moving)) if len(moving) else None,
        faults=faults,
        dead=dead | _wrong_gains(alive),
        fingerprints=dict(
            zip(names, measures["first"][:, :-1][:, :FINGERPRINT_BLOCKS].copy(), strict=True)
        ),
    )


def _measure(blocks: np.ndarray) -> dict[str, np.ndarray]:
    """From (channels, blocks, samples) to one value per channel and block."""
    low, high = blocks.min(axis=2, keepdims=True), blocks.max(axis=2, keepdims=True)
    swing = (high - low)[..., 0]
    at_rail = (blocks == low) | (blocks == high)
    held = at_rail[..., 2:] & at_rail[..., 1:-1] & at_rail[..., :-2]
    return {
        "missing samples": np.isnan(swing),
        "flat": swing < _FLAT_UV,
        "clipped": (swing > _CLIPPED_UV) & (held.sum(axis=2) > _CLIPPED_SHARE * blocks.shape[2]),
        "sd": np.where(swing > 0, blocks.std(axis=2), 0).astype(np.float32),
        "first": blocks[..., 0].astype(np.float32),
    }


def _moments(data: np.ndarray) -> np.ndarray:
    """Each channel's count, mean and sum of squared deviations, leaving out what is missing.

    From (n_chans, n_times) in µV to (3, n_chans).
    """
    known = ~np.isnan(data)
    if known.all():  # sums without a mask are quicker
        mean = data.mean(axis=1)
        centred = data - mean[:, None]
        squares = np.einsum("ct,ct->c", centred, centred)
        return np.array([np.full(len(data), data.shape[1]), mean, squares])
    count = known.sum(axis=1)
    mean = data.sum(axis=1, where=known) / np.maximum(count, 1)
    return np.array([count, mean, np.square(data - mean[:, None]).sum(axis=1, where=known)])


def _pooled_std(moments: np.ndarray) -> np.ndarray:
    """From `_moments` stacked as (n_chunks, 3, n_chans) to standard deviations (n_chans,) in µV."""
    counts, means, squares = moments.swapaxes(0, 1)
    total = np.maximum(counts.sum(axis=0), 1)
    between = counts * (means - (counts * means).sum(axis=0) / total) ** 2
    return np.sqrt((squares + between).sum(axis=0) / total)


def _marked_faults(raw: mne.io.BaseRaw) -> list[Fault]:
    found: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for mark in marks_of(raw):
        if mark.is_bad:
            key = _REASONS.get(mark.label, "marked bad"), mark.channel
            found.setdefault(key, []).append((mark.start, mark.start + max(mark.length, 1)))
    return [Fault(*key, merged(np.array(stretches))) for key, stretches in found.items()]


def _wrong_gains(block_sds: dict[str, np.ndarray]) -> dict[str, str]:
    """The channels whose typical amplitude is out of all proportion to the others', and how."""
    typical = {name: float(np.median(sd[sd > 0])) for name, sd in block_sds.items() if sd.any()}
    found = {}
    for name, own in typical.items():
        if len(typical) > 1 and not _USUAL_UV[0] <= own <= _USUAL_UV[1]:
            ratio = own / np.median([uv for other, uv in typical.items() if other != name])
            times, how = (ratio, "stronger") if own > _USUAL_UV[1] else (1 / ratio, "weaker")
            if times > _WRONG_GAIN:
                found[name] = f"{float(f'{times:.2g}'):,.0f} times {how} than the other channels"
    return found


def _dead(names: list[str], faults: list[Fault], n_times: int) -> dict[str, str]:
    dead = {}
    for name in names:
        if own := [fault for fault in faults if fault.channel == name]:
            lost = np.diff(merged(np.vstack([fault.stretches for fault in own]))).sum()
            if lost > _DEAD_SHARE * n_times:
                dead[name] = max(own, key=lambda fault: np.diff(fault.stretches).sum()).reason
    return dead
