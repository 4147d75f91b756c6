"""Noticing the same recording twice: copied, renamed, or exported in another format."""

from collections.abc import Mapping

import numpy as np

from client.eeg.quality import FINGERPRINT_BLOCKS

_FEWEST_POINTS = 8
_TOLERANCE_UV = 0.6  # more than any format's rounding
_CHANNELS = 6


class Seen:
    """Compares a value every half second from the start, so a copy trimmed there goes unseen."""

    def __init__(self) -> None:
        self._by_channel: dict[str, tuple[list[str], list[np.ndarray]]] = {}

    def twin(self, name: str, fingerprints: Mapping[str, np.ndarray]) -> str | None:
        """The earlier recording with the same signal. If there is none, this one is remembered.

        Each channel's fingerprint is (n_points,) in µV.
        """
        rows = {c: row for c, values in fingerprints.items() if (row := _row(values)) is not None}
        votes: dict[str, list[bool]] = {}
        for channel in sorted(rows.keys() & self._by_channel.keys())[:_CHANNELS]:
            names, earlier = self._by_channel[channel]
            differs = (abs(np.array(earlier) - rows[channel]) > _TOLERANCE_UV).any(axis=1)
            for other, different in zip(names, differs, strict=True):
                votes.setdefault(other, []).append(not different)
        if found := next((other for other, same in votes.items() if all(same)), None):
            return found
        for channel, row in rows.items():
            names, earlier = self._by_channel.setdefault(channel, ([], []))
            names.append(name)
            earlier.append(row)
        return None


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
