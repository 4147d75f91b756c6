"""From a recording's channels to a study's, interpolating the few that are missing or dead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np

from client.eeg.channels import MONTAGE, electrode, positions
from fedeeg.errors import InputError, abridge
from study.schema import Signal

_NEIGHBOURS, _FEWEST_NEIGHBOURS = 8, 3
_FARTHEST_DEGREES = 60  # to the nearest electrode; the 10-20 system's are 36 to 45 apart


@dataclass(frozen=True)
class ChannelMap:
    sources: list[str]
    matrix: np.ndarray  # (the study's channels, sources)
    interpolated: list[str]


def map_channels(
    name: str, present: Sequence[str], dead: Mapping[str, str], signal: Signal
) -> ChannelMap:
    wanted = [electrode(channel) or channel for channel in signal.channels]
    live = [channel for channel in present if channel not in dead]
    lacking = [channel for channel in wanted if channel not in live]
    limit = int(signal.max_interpolated * len(wanted) + 1e-9)
    described = abridge(f"{c} ({dead[c]})" if c in dead else c for c in lacking)
    start = f"{name} lacks {described} of the study's signal.channels"
    has = f"It has {abridge(live) or 'no usable EEG'}."
    if len(lacking) > limit:
        raise InputError(f"{start}. At most {limit} of {len(wanted)} may be interpolated. {has}")
    neighbours = {channel: _neighbours(channel, live) for channel in lacking}
    if alone := [channel for channel, near in neighbours.items() if not near]:
        raise InputError(f"{start}, and has too little near {abridge(alone)} to interpolate. {has}")
    sources = [c for c in wanted if c in live]
    sources += sorted({c for near in neighbours.values() for c in near} - set(sources))
    matrix = np.zeros((len(wanted), len(sources)))
    for row, channel in zip(matrix, wanted, strict=True):
        near = neighbours.get(channel, [channel])
        row[[sources.index(c) for c in near]] = spline(channel, near) if channel in lacking else 1
    return ChannelMap(sources, matrix, lacking)


def _neighbours(channel: str, live: Sequence[str]) -> list[str]:
    places = positions()
    if channel not in places:
        return []
    cosines = {other: places[other] @ places[channel] for other in live if other in places}
    nearest = sorted(cosines, key=lambda other: (-round(cosines[other], 6), other))[:_NEIGHBOURS]
    enough = len(nearest) >= _FEWEST_NEIGHBOURS
    return (
        nearest if enough and cosines[nearest[0]] >= np.cos(np.radians(_FARTHEST_DEGREES)) else []
    )


def spline(channel: str, neighbours: list[str]) -> np.ndarray:
    """MNE's spherical spline is linear, so interpolating unit impulses gives its weights."""
    info = mne.create_info([*neighbours, channel], 1, "eeg").set_montage(MONTAGE, verbose="error")
    info["bads"] = [channel]
    impulses = mne.io.RawArray(np.eye(len(neighbours) + 1, len(neighbours)), info, verbose="error")
    return impulses.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()[-1]
