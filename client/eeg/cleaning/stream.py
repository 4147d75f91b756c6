"""Cleaning a stream, whose baseline can only be its past."""

from collections.abc import Collection, Sequence

import numpy as np

from client.eeg.cleaning.amplitudes import Blocks
from client.eeg.cleaning.criteria import MEMORY, artefacts, baseline_of, noisiness

_RECENT = 120  # blocks that judge a channel, so that a loosened one is replaced in half a minute


class StreamCleaner:
    """Positions count samples since the last gap. The baseline outlasts a gap."""

    def __init__(self, channels: Sequence[str], sfreq: float) -> None:
        self._channels, self._blocks = list(channels), Blocks.at(sfreq)
        self._amplitudes = self._blocks.amplitudes(np.empty((len(channels), 0)))
        self.restart()

    def restart(self) -> None:
        self._pending, self._count = np.empty((len(self._channels), 0)), 0

    def hear(self, samples: np.ndarray, faulty: Collection[str]) -> None:
        """The next samples (n_chans, n) in µV. Those of `faulty` channels shape no baseline."""
        known = np.where(np.isin(self._channels, list(faulty))[:, None], np.nan, samples)
        self._pending = np.hstack([self._pending, known])
        new = self._blocks.amplitudes(self._pending)
        self._pending = self._pending[:, new.shape[-1] * self._blocks.hop :]
        self._amplitudes = np.concatenate([self._amplitudes, new], axis=-1)[..., -MEMORY:]
        self._count += new.shape[-1]

    def noisiness(self) -> np.ndarray:
        return noisiness(self._amplitudes[..., -_RECENT:])

    def artefacts(self, channels: Sequence[str], since: int) -> dict[str, int]:
        """Those on these channels that end after the position `since`, and where each ends."""
        own = self._amplitudes[:, [self._channels.index(name) for name in channels]]
        numbers = np.arange(max(self._count - own.shape[-1], 0), self._count)
        ends = self._blocks.middles(numbers)[:, 1]
        ends = ends[ends > since]
        found = artefacts(own[..., own.shape[-1] - len(ends) :], baseline_of(own), channels)
        return {reason: int(ends[mask][-1]) for reason, mask in found.items() if mask.any()}
