"""Noticing the same recording twice: copied, renamed, or exported in another format."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from client.dataset.listing import Listing
from client.eeg.quality import FINGERPRINT_BLOCKS
from fedeeg.digest import digest_of

_FEWEST_POINTS = 8
_TOLERANCE_UV = 0.6  # more than any format's rounding
_CHANNELS = 6
_MARK_UV = 1.0
Fingerprints = Mapping[str, np.ndarray | list[float]]  # by channel, each (n_points,) in µV
Excerpt = dict[str, list[float]]


class Seen:
    """Compares a value every half second from the start, so a copy trimmed there goes unseen."""

    def __init__(self) -> None:
        self._rows: list[dict[str, np.ndarray]] = []
        self._names: list[str] = []
        self._by_start: dict[tuple, list[int]] = defaultdict(list)  # by channel and `_cell`
        self._channels: set[str] = set()

    def find(self, fingerprints: Fingerprints) -> str | None:
        """The earlier recording with the same signal."""
        rows = _rows(fingerprints)
        channels = sorted(rows.keys() & self._channels)[:_CHANNELS]
        cells = (
            (channel, *(_cell(rows[channel]) + shift))
            for channel in channels
            for shift in itertools.product((-1, 0, 1), repeat=2)
        )
        for place in sorted({place for cell in cells for place in self._by_start.get(cell, ())}):
            earlier = self._rows[place]
            differences = (abs(earlier[name] - rows[name]) for name in channels if name in earlier)
            if not any((own > _TOLERANCE_UV).any() for own in differences):
                return self._names[place]
        return None

    def twin(self, name: str, fingerprints: Fingerprints) -> str | None:
        """As `find`. If there is none, this one is remembered."""
        if found := self.find(fingerprints):
            return found
        self._rows.append(rows := _rows(fingerprints))
        for channel, row in rows.items():
            self._by_start[channel, *_cell(row)].append(len(self._names))
        self._channels |= rows.keys()
        self._names.append(name)
        return None


def _cell(row: np.ndarray) -> np.ndarray:
    """Of its first two values, on a grid. A twin's is the same or a neighbour."""
    return np.floor(np.nan_to_num(row[:2]).clip(-1e15, 1e15) / _TOLERANCE_UV).astype(np.int64)


@dataclass(frozen=True, kw_only=True)
class Likeness:
    fingerprints: dict[str, list[float]]
    spans: list[tuple[int, str]]  # each one's onset in seconds, and its class
    seconds: float


@dataclass(frozen=True)
class Duplicate:
    warning: str
    problem: str | None  # unless it is harmless to leave out


class Twins:
    """Among a site's recordings, in their order."""

    def __init__(self) -> None:
        self._seen = Seen()
        self._earlier: dict[str, tuple[object, float]] = {}

    def judge(self, listing: Listing, own: Likeness | None) -> Duplicate | None:
        if own is None:
            return None
        self._earlier[listing.file] = (said := (listing.subject, own.spans)), own.seconds
        if not (twin := self._seen.twin(listing.file, own.fingerprints)):
            return None
        was_said, seconds = self._earlier[twin]
        is_alike = was_said == said and abs(seconds - own.seconds) < 2  # EDF pads to whole seconds
        problem = (
            f"{listing.file} is the same recording as {twin}, with another subject, length or "
            "labelling. Remove or ignore one of them."
        )
        warning = f"It is the same recording as {twin}: a duplicate."
        return Duplicate(warning, None if is_alike else problem)


def _rows(fingerprints: Fingerprints) -> dict[str, np.ndarray]:
    rows = {channel: _row(np.asarray(values)) for channel, values in fingerprints.items()}
    return {channel: row for channel, row in rows.items() if row is not None}


def excerpt(fingerprints: Fingerprints) -> Excerpt:
    """As little of them as lets `Seen` know the recording again."""
    starts = {
        name: np.asarray(fingerprints[name][:_FEWEST_POINTS]) for name in sorted(fingerprints)
    }
    telling = [name for name, start in starts.items() if _row(start) is not None]
    return {name: starts[name].round(2).tolist() for name in telling[:_CHANNELS]}


def marks_of(fingerprints: Fingerprints) -> set[str]:
    """Digests by which a base knows a recording, however it is filtered, without holding any of it.

    There is one for each of a few channels, so that one is likely to survive another export.
    """
    steps = (
        np.rint(np.diff(own) / _MARK_UV).astype("<i8") for own in excerpt(fingerprints).values()
    )
    return {digest_of([own])[:16] for own in steps if len(set(own)) > _FEWEST_POINTS // 2}


def _row(values: np.ndarray) -> np.ndarray | None:
    """Without its offset, and padded with NaN. None if its start is too dull to tell apart.

    From a fingerprint (n_points,) to (FINGERPRINT_BLOCKS,), both in µV.
    """
    start = values[:_FEWEST_POINTS]
    if len(start) < _FEWEST_POINTS or not np.median(abs(np.diff(start))) > 2 * _TOLERANCE_UV:
        return None
    row = np.full(FINGERPRINT_BLOCKS, np.nan)
    row[: len(values)] = values - start.mean()
    return row
