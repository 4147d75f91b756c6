"""All that cleaning knows of a signal: each channel's amplitude in four bands, each half second."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import get_window

# In Hz. None holds alpha, so closing the eyes changes nothing, and none holds mains hum.
BANDS = ((1, 1), (2, 5), (15, 22), (26, 44))
DRIFT, SLOW, BETA, FAST = range(len(BANDS))
_SILENT_UV = 0.01


@dataclass(frozen=True)
class Blocks:
    """Tapered seconds that overlap by half. Each speaks for its middle half."""

    sfreq: float
    hop: int

    @classmethod
    def at(cls, sfreq: float) -> Self:
        return cls(sfreq, max(round(sfreq / 2), 1))

    @property
    def size(self) -> int:
        return 2 * self.hop

    def count(self, n_samples: int) -> int:
        return max(n_samples // self.hop - 1, 0)

    def middles(self, numbers: np.ndarray) -> np.ndarray:
        """From block numbers (n,) to starts and stops (n, 2) in samples."""
        return (numbers * self.hop + self.hop // 2)[:, None] + np.array([0, self.hop])

    def amplitudes(self, samples: np.ndarray) -> np.ndarray:
        """From (..., n_samples) in µV to RMS (bands, ..., n_blocks). NaN where flat or missing."""
        if not (count := self.count(samples.shape[-1])):
            return np.empty((len(BANDS), *samples.shape[:-1], 0), np.float32)
        waves, members = _fourier(self.size, self.sfreq)
        halves = sliding_window_view(samples, self.hop, axis=-1)[..., :: self.hop, :]
        with np.errstate(invalid="ignore", over="ignore"):
            halves = np.ascontiguousarray(halves, np.float32)
            parts = (
                halves[..., :count, :] @ waves[: self.hop] + halves[..., 1:, :] @ waves[self.hop :]
            )
            rms = np.moveaxis(np.sqrt(np.square(parts) @ members), -1, 0)
        return np.where(np.isfinite(rms).all(axis=0) & (rms.max(axis=0) > _SILENT_UV), rms, np.nan)


@lru_cache(8)
def _fourier(size: int, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Tapered sines and cosines (size, n), blind to an offset, and their bands (n, bands)."""
    hertz = np.concatenate([np.arange(low, high + 1) for low, high in BANDS])
    hertz = hertz[hertz < sfreq / 2]
    taper = get_window("hann", size)[:, None]
    phases = 2 * np.pi * np.outer(np.arange(size) / sfreq, hertz)
    waves = taper * np.hstack([np.cos(phases), np.sin(phases)])
    waves -= taper * waves.sum(axis=0) / taper.sum()
    waves *= np.sqrt(2 / (size * np.square(taper).sum()))
    members = np.array([(low <= hertz) & (hertz <= high) for low, high in BANDS]).T
    return waves.astype(np.float32), np.vstack([members, members]).astype(np.float32)
