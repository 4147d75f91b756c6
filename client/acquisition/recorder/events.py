"""What the page says it showed, and the BIDS events table that comes of it."""

from collections.abc import Iterable, Sequence

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from client.acquisition.recorder.protocols import Period
from client.acquisition.recorder.timeline import Timeline

COLUMNS = (
    "onset",
    "duration",
    "trial_type",
    "response_time",
    "correct",
    "stimulus",
    "response",
    "clock_onset",
    "clock_duration",
)
Cells = dict[str, str]


class Shown(BaseModel):
    """A period, or one step of it. Times are on the stream's clock."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    period: NonNegativeInt
    step: NonNegativeInt | None = None
    start: float
    end: float  # so far
    key: str | None = None
    response_time: float | None = None


def event_rows(
    shown: Iterable[Shown], periods: Sequence[Period], keys: dict[str, str], timeline: Timeline,
    *, sfreq: float, zero: float,
) -> list[Cells]:  # fmt: skip
    """`onset` and `duration` count recorded samples, and the clock's columns run on in a gap."""
    rows = []
    for one in sorted(shown, key=lambda one: (one.start, one.step is not None)):
        period = periods[one.period]
        step = None if one.step is None else period.steps[one.step]
        first, last = timeline.next_sample(one.start), timeline.next_sample(one.end)
        row = {
            "trial_type": (step or period).trial_type,
            "clock_onset": f"{one.start - zero:.4f}",
            "clock_duration": f"{one.end - one.start:.4f}",
        }
        # A period is whatever was recorded of it. A stimulus without a sample keeps its answer.
        if last - first > 1 and (step is None or timeline.sample(one.start) is not None):
            row |= {"onset": f"{first / sfreq:.6f}", "duration": f"{(last - first) / sfreq:.6f}"}
        if step:
            response = keys.get(one.key or "")
            row["stimulus"] = f"{step.text} in {step.ink}" if step.ink else step.text
            row["correct"] = str(int(response == step.answer))
            if response and one.response_time is not None:
                row |= {"response": response, "response_time": f"{one.response_time:.4f}"}
        rows += [row] * bool(row["trial_type"])
    return rows


def events_table(rows: Iterable[Cells]) -> bytes:
    lines = [COLUMNS, *([row.get(column, "n/a") for column in COLUMNS] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines).encode()
