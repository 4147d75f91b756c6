"""Scores as tables and sentences show them. A dash stands for a value that is not known."""

from collections.abc import Sequence
from decimal import Decimal


def percent(value: float | None) -> str:
    return "–" if value is None else f"{value:.1%}"


def probability(value: float) -> str:
    """A model is never certain, however its answer rounds."""
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"


def percent_range(interval: Sequence[float] | None) -> str:
    return "–" if interval is None else f"{100 * interval[0]:.1f} to {100 * interval[1]:.1f}"


def points(value: float) -> str:
    return f"{100 * value:+.1f}" if round(100 * value, 1) else "0.0"


def points_range(interval: Sequence[float] | None) -> str:
    return "–" if interval is None else f"{points(interval[0])} to {points(interval[1])}"


def p_value(p: float | None) -> str:
    return "–" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def decimal(value: float) -> str:
    """0.00001, where Python would write 1e-05."""
    return f"{Decimal(f'{value:g}'):f}"
