"""How much noise a study's epsilon needs, and how much of it some rounds have spent."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from study.schema import Privacy, Study

ORDERS = (
    *(1.1, 1.25, 1.5, 1.75, 2.25, 2.5, 2.75, 3.25, 3.5, 3.75, 4.5, 5.5),
    *range(2, 33),
    *(40, 48, 64, 96, 128, 192, 256, 512),
)


@dataclass(frozen=True, kw_only=True)
class Mechanism:
    """One round of DP-SGD. Two data sets are neighbours if one has a unit that the other lacks."""

    noise: float  # standard deviation, in multiples of the clipping bound
    rate: float
    steps: int
    honest_sites: int | None = None  # with shared noise, so many sites' shares add up to `noise`

    @property
    def alone(self) -> "Mechanism":
        """What is left if no other site adds any noise."""
        if not self.honest_sites:
            return self
        return replace(self, noise=self.noise / math.sqrt(self.honest_sites), honest_sites=1)

    def epsilon(self, rounds: int, delta: float) -> float:
        if not rounds:
            return 0.0
        # Sampling never costs privacy, so the exact value without it is a bound too.
        whole = _gaussian_epsilon(math.sqrt(rounds * self.steps) / self.noise, delta)
        if self.rate == 1:
            return whole
        from opacus.accountants.analysis.rdp import get_privacy_spent  # slow to import

        divergences = rounds * self.steps * _divergences(self.noise, self.rate)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Optimal order")  # the bound holds at any order
            sampled, _ = get_privacy_spent(orders=ORDERS, rdp=divergences, delta=delta)
        return max(min(whole, float(sampled)), 0.0)


@cache
def _divergences(noise: float, rate: float) -> np.ndarray:
    from opacus.accountants.analysis.rdp import compute_rdp

    return compute_rdp(q=rate, noise_multiplier=noise, steps=1, orders=ORDERS)


def _gaussian_epsilon(mu: float, delta: float) -> float:
    """Balle and Wang, ICML 2018, Theorem 8. Opacus's own form overflows for large epsilon."""

    def excess(epsilon: float) -> float:
        tail = math.exp(epsilon + special.log_ndtr(-mu / 2 - epsilon / mu))
        return special.ndtr(mu / 2 - epsilon / mu) - tail - delta

    return optimize.brentq(excess, 0, mu * (mu / 2 + 10)) if excess(0) > 0 else 0.0


@cache
def calibrate(privacy: Privacy, rounds: int) -> Mechanism:
    """The least noise, within 0.1%, with which all the rounds stay within the study's epsilon."""

    def with_noise(noise: float) -> Mechanism:
        rate, honest = privacy.sampling_rate, privacy.honest_sites
        return Mechanism(noise=noise, rate=rate, steps=privacy.steps, honest_sites=honest)

    def suffices(noise: float) -> bool:
        return with_noise(noise).epsilon(rounds, privacy.delta) <= privacy.epsilon

    low, high = 0.5, 1.0
    while not suffices(high):
        low, high = high, 2 * high
    while suffices(low):
        low, high = low / 2, low
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return with_noise(high)


def spent(study: Study, rounds: int) -> dict[str, Any] | None:
    """The guarantee after some of the study's rounds, as results and models state it."""
    if not (privacy := study.privacy):
        return None
    mechanism = calibrate(privacy, study.federation.rounds)
    shared = {
        "epsilon_alone": mechanism.alone.epsilon(rounds, privacy.delta),
        "honest_sites": privacy.honest_sites,
    }
    return {
        "unit": privacy.unit,
        "epsilon": mechanism.epsilon(rounds, privacy.delta),
        **(shared if privacy.shared_noise else {}),
        "delta": privacy.delta,
        "noise_multiplier": mechanism.noise,
        "sampling_rate": mechanism.rate,
        "steps": rounds * mechanism.steps,
        "not_covered": ["any model that the study started from"]
        + ["the windows that align the others"]
        * (privacy.unit == "window" and study.signal.alignment != "none"),
    }


def trust_in_words(privacy: dict[str, Any]) -> str:
    """Whom the guarantee that `spent` gives relies on."""
    if not (honest := privacy.get("honest_sites")):
        return "Each site adds all of its own noise, and so relies on nobody."
    return (
        f"The noise is shared, and relies on {honest} honest sites in each sum. If no other site "
        f"adds any, a site's epsilon is {rounded_up(privacy['epsilon_alone'])}."
    )


def rounded_up(epsilon: float) -> str:
    """A guarantee is never shown as better than it is."""
    return f"{math.ceil(round(100 * epsilon, 9)) / 100:g}"
