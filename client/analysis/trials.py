"""Trials: reading them from a BIDS events table, and which of them count."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from client.eeg.formats.table import Row, read_table
from fedeeg.errors import InputError

_COLUMNS = {
    "onset": ("onset",),
    "trial type": ("trial type",),
    "value": ("value",),
    "response time": ("response time", "reaction time", "rt"),
    "correct": ("correct", "is correct"),
}
_BLANK = ("", "n/a", "na", "nan", "null", "none", "-")
_ANSWERS = (
    dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "correct"), True)
    | dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "incorrect", "wrong"), False)
    | dict.fromkeys(_BLANK)
)
_PLAUSIBLE = (0.1, 10.0)  # seconds. One absurd time would widen the SD until it excludes nothing
_MILLISECONDS = 50  # a median above it cannot be seconds


@dataclass(frozen=True)
class Trial:
    onset: float  # seconds from the recording's first sample
    condition: str
    response_time: float | None = None
    correct: bool | None = None


def read_trials(path: Path) -> list[Trial]:
    """In order of time. A row that was written twice counts once."""
    trials = [
        Trial(onset, _condition(row), row.number("response time"), _correct(row))
        for row in read_table(path, _COLUMNS, required=("onset",), decimals=True)
        if (onset := row.number("onset")) is not None
    ]
    times = [trial.response_time for trial in trials if trial.response_time is not None]
    if times and (median := np.median(times)) > _MILLISECONDS:
        raise InputError(
            f"{path} has response times around {median:g}, which cannot be seconds. If they are "
            "milliseconds, name the column response_time_ms."
        )
    return sorted(dict.fromkeys(trials), key=lambda trial: trial.onset)


def _condition(row: Row) -> str:
    names = (row.text("trial type"), row.text("value"))
    return next((name for name in names if name.lower() not in ("", "n/a")), "event")


def _correct(row: Row) -> bool | None:
    if (cell := row.text("correct").lower()) not in _ANSWERS:
        raise InputError(f"{row.place}: correct is {cell[:30]!r}. Write 1, 0 or n/a.")
    return _ANSWERS[cell]


def exclusions(trials: Sequence[Trial], *, max_sd: float = 1.0) -> list[str | None]:
    """Why each of one person's trials is left out, or None if it is kept.

    A trial needs a response only if others of its condition have one.
    """
    answered = {trial.condition for trial in trials if trial.response_time is not None}

    def fault(trial: Trial) -> str | None:
        if trial.response_time is None and trial.condition in answered:
            return "no response"
        if trial.correct is False:
            return "wrong answer"
        if (time := trial.response_time) is not None and not _PLAUSIBLE[0] <= time <= _PLAUSIBLE[1]:
            return "implausible reaction time"
        return None

    reasons = [fault(trial) for trial in trials]
    times = {n: t.response_time for n, t in enumerate(trials) if t.response_time and not reasons[n]}
    if len(times) > 1:
        values = np.array(list(times.values()))
        far = abs(values - values.mean()) > max_sd * values.std(ddof=1) + 1e-9
        for n in np.array(list(times))[far]:
            reasons[n] = "unusual reaction time"
    return reasons
