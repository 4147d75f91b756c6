"""Noticing the same recording twice: copied, renamed, or exported in another format."""

from collections.abc import Mapping

import numpy as np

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
        self._by_channel: dict[str, tuple[list[int], list[np.ndarray]]] = {}
        self._names: list[str] = []

    def find(self, fingerprints: Fingerprints) -> str | None:
        """The earlier recording with the same signal."""
        rows, votes = _rows(fingerprints), dict[int, list[bool]]()
        for channel in sorted(rows.keys() & self._by_channel.keys())[:_CHANNELS]:
            places, earlier = self._by_channel[channel]
            differs = (abs(np.array(earlier) - rows[channel]) > _TOLERANCE_UV).any(axis=1)
            for place, different in zip(places, differs, strict=True):
                votes.setdefault(place, []).append(not different)
        return next((self._names[place] for place, same in votes.items() if all(same)), None)

    def twin(self, name: str, fingerprints: Fingerprints) -> str | None:
        """As `find`. If there is none, this one is remembered."""
        if found := self.find(fingerprints):
            return found
        for channel, row in _rows(fingerprints).items():
            places, earlier = self._by_channel.setdefault(channel, ([], []))
            places.append(len(self._names))
            earlier.append(row)
        self._names.append(name)
        return None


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
