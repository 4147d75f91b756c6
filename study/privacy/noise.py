"""The noise that one site adds to a sum over its people or windows.

Shared noise is the distributed discrete Gaussian of Kairouz, Liu and Steinke (ICML 2021). By
Poisson summation, a discrete Gaussian of variance s² + r² is a continuous one of variance s² that
was rounded at random, within about r, up to a factor of 1 ± 2 exp(-2π²r²). Rounding reveals nothing
more, so the exact accounting of the continuous Gaussian holds.
"""

import math

import numpy as np

from study.privacy.accounting import Mechanism
from study.privacy.stream import Stream

GRID = 2**20  # whole numbers in one clipping bound. Masking carries them without rounding
_ROUNDING = 4  # r above. The factor is then 1 ± 10⁻¹³⁶


def noised(total: np.ndarray, mechanism: Mechanism, stream: Stream) -> np.ndarray:
    """`total` is a sum, of any shape, to which each unit adds a length of at most 1."""
    if not mechanism.honest_sites:
        noise = mechanism.noise * stream.normal(total.size).numpy().reshape(total.shape)
        return (total + noise).astype(np.float32).astype(float)  # hides the gaps between draws
    sd = math.hypot(GRID * mechanism.alone.noise, _ROUNDING)
    share = discrete_gaussian(sd, total.size, stream)
    return (on_grid(total) + share.reshape(total.shape)) / GRID


def on_grid(total: np.ndarray) -> np.ndarray:
    """Whole numbers that one unit moves by a length of at most `GRID`, rounding included."""
    # Two sums can each be rounded by a half, in opposite directions, in every entry.
    return np.rint(total * (GRID - 1 - math.sqrt(total.size)))


def discrete_gaussian(sd: float, count: int, stream: Stream) -> np.ndarray:
    """Whole numbers (count,), by rejection from the discrete Laplace distribution.

    Canonne, Kamath and Steinke, NeurIPS 2020, with the probabilities in double precision.
    """
    scale, found = math.floor(sd) + 1, np.empty(0)
    while (lacking := count - len(found)) > 0:
        first, second, coin = stream.uniform(3 * (size := 3 * lacking // 2 + 8)).reshape(3, size)
        drawn = np.floor(-scale * np.log(first)) - np.floor(-scale * np.log(second))
        kept = coin < np.exp(-((abs(drawn) - sd**2 / scale) ** 2) / (2 * sd**2))
        found = np.append(found, drawn[kept])
    return found[:count]
