"""What counts as a noisy channel or an artefact, for files, streams and arrays alike.

Every limit is a ratio, so a device's gain does not matter, nor does EEG that is large throughout.
A discharge is large too, so an artefact must also have its own shape or place.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.stats import median_abs_deviation

from client.eeg.channels import positions
from client.eeg.cleaning.amplitudes import BETA, DRIFT, FAST, SLOW
from fedeeg.errors import InputError

BLINK, MUSCLE, MOVEMENT, NOISY = "blink", "muscle", "movement", "noisy channel"
MEMORY = 600  # blocks that make one baseline: five minutes, so that it follows sleep and drying gel
_FEWEST_BLOCKS, _FEWEST_CHANNELS = 8, 3  # to judge a channel
_ROBUST_Z = 5  # PREP's
_LOUD, _HISSING, _WEAK = (
    5,
    4,
    8,
)  # times the median channel; a z-score of few says too little
_BLINK, _MUSCLE, _MOVEMENT = 4, 4, 10  # times the channel's baseline
_FRONTAL = 2.5  # a blink's size over the eyes, against that behind the forehead
_BEYOND_EEG = 50  # times the baseline, whatever its shape


def baseline_of(amplitudes: np.ndarray) -> np.ndarray:
    """From (bands, n_chans, n_blocks) to the median (bands, n_chans). NaN where none is known."""
    if not amplitudes.shape[-1]:
        return np.full(amplitudes.shape[:-1], np.nan)
    middle = np.maximum(np.isfinite(amplitudes).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(amplitudes, axis=-1), middle, axis=-1)[..., 0]


def noisiness(amplitudes: np.ndarray) -> np.ndarray:
    """PREP's tests of deviation and high-frequency noise, on (bands, n_chans, n_blocks).

    For each channel, how many times it passes a limit, or 0 if it is sound.
    """
    found = np.zeros(amplitudes.shape[1])
    known = np.isfinite(amplitudes[SLOW]).sum(axis=1) >= _FEWEST_BLOCKS
    if known.sum() < _FEWEST_CHANNELS:
        return found
    baseline = baseline_of(amplitudes[:, known])
    whole, fast = np.linalg.norm(baseline[SLOW:], axis=0), baseline[FAST]
    # Focal slowing and restless eyes are loud too, but only in the slow bands.
    loud = _excess(whole, _LOUD) * (baseline[BETA] > _LOUD / 2 * np.median(baseline[BETA]))
    excess = [loud, _excess(fast, _HISSING), np.median(whole) / whole / _WEAK]
    worst = np.max(excess, axis=0)
    found[known] = np.where(worst > 1, worst, 0)
    return found


def _excess(values: np.ndarray, ratio: float) -> np.ndarray:
    median, spread = np.median(values), median_abs_deviation(values, scale="normal")
    return values / (max(ratio * median, median + _ROBUST_Z * spread) or np.inf)


def replaceable(
    channels: Sequence[str], scores: np.ndarray, try_without: Callable[[list[str]], object]
) -> list[str]:
    """The noisy channels, worst first, that can go without `try_without` raising InputError."""
    gone: list[str] = []
    for row in np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]:
        with suppress(InputError):
            try_without([*gone, channels[row]])
            gone.append(channels[row])
    return gone


def artefacts(
    amplitudes: np.ndarray, baseline: np.ndarray, channels: Sequence[str]
) -> dict[str, np.ndarray]:
    """A mask (n_blocks,) for each reason, from (bands, n_chans, n_blocks) and (bands, n_chans)."""
    usual = np.where(baseline > 0, baseline, np.nan)[..., None]
    rise = amplitudes / usual
    low, usual_low = np.hypot(*amplitudes[: SLOW + 1]), np.hypot(*usual[: SLOW + 1])
    # One deflection has power down to 1 Hz, which a rhythm lacks, and none of a spike's beta.
    smooth = (amplitudes[DRIFT] > 0.4 * amplitudes[SLOW]) & ~(2 * rise[BETA] > low / usual_low)
    # Muscle rises towards 40 Hz, where a spike falls off, and no greater slow wave comes with it.
    is_fast = amplitudes[FAST] > np.maximum(amplitudes[BETA], amplitudes[SLOW] / 2)
    muscle = (rise[FAST] > _MUSCLE) & is_fast
    movement = (low > _MOVEMENT * usual_low) & (amplitudes[DRIFT] > amplitudes[SLOW])
    movement |= np.linalg.norm(amplitudes, axis=0) > _BEYOND_EEG * np.linalg.norm(usual, axis=0)
    return {
        BLINK: _frontal(smooth & (low > _BLINK * usual_low), low, channels),
        MUSCLE: muscle.any(axis=0),
        MOVEMENT: movement.any(axis=0),
    }


def _frontal(deflections: np.ndarray, low: np.ndarray, channels: Sequence[str]) -> np.ndarray:
    """Where a deflection lies over the eyes. Both arrays are (n_chans, n_blocks)."""
    rows = ([name.startswith(row) for name in channels] for row in (("Fp", "AF"), ("F7", "F8")))
    front = next(filter(any, rows), [])
    behind = [name in positions() and not name.startswith(("F", "A")) for name in channels]
    if not (any(front) and any(behind)):
        return np.zeros(low.shape[1], dtype=bool)
    both_sides = baseline_of(low[front].T)  # of two, the smaller, so focal slowing is spared
    return deflections[front].any(axis=0) & (both_sides > _FRONTAL * baseline_of(low[behind].T))
