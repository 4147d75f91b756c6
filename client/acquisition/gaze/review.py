"""Judging a recording's fixation trials by the gaze, in its events table and in a picture."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.patches import Circle

from client.acquisition.gaze.samples import read_gaze, read_saved_gaze
from client.acquisition.gaze.trials import RADIUS, SHARE, Looks, heat_map, looks
from client.acquisition.recorder.events import Cells
from client.acquisition.recorder.files import FORMAT, Names
from client.acquisition.recorder.protocols import FIXATION
from client.eeg.formats.source import read_small_text
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.pages.plots import RED, new_figure, png, styled

REJECTED = "BAD_gaze"  # the site's reader drops the windows under such a row
_MOST_PANELS = 12


@dataclass(frozen=True)
class Trial:
    row: Cells
    looks: Looks
    finding: str
    rejected: bool = False

    def __str__(self) -> str:
        return f"{self.row['trial_type']} at {float(self.row['onset']):.0f} s: {self.finding}"


def _judge(row: Cells, seen: Looks, radius: float, share: float) -> Trial:
    """A trial is rejected only if it fails even with all the time of which nothing is known."""
    if (held := seen.on_target(radius)) is None:
        return Trial(row, seen, "too little gaze to judge")
    if seen.error > radius:
        return Trial(row, seen, f"no verdict, as an error of {seen.error:.1%} is too coarse")
    unknown = seen.share(np.isnan(seen.errors))
    finding = f"{held:.0%} on target"
    if unknown >= 0.005:
        finding += f", face lost or moved for {unknown:.0%}"
    if row["trial_type"] != FIXATION:
        return Trial(row, seen, finding)
    if held + unknown < share:
        return Trial(row, seen, f"{finding}, rejected", rejected=True)
    return Trial(row, seen, f"{finding}, {'kept' if held >= share else 'no verdict'}")


def screen_size(text: str) -> tuple[int, int]:
    if not (size := re.fullmatch(r"([1-9]\d{2,4}) ?[xX×] ?([1-9]\d{2,4})", text)):
        raise InputError("--screen must be a width and a height in pixels, as in 1920x1080.")
    return int(size[1]), int(size[2])


def review_gaze(
    recording: Path,
    table: Path | None = None,
    *,
    radius: float = RADIUS,
    share: float = SHARE,
    offset: float = 0,
    screen: Sequence[int] | None = None,
) -> list[str]:
    """Replaces any earlier verdicts, and returns lines for the user."""
    if not (0 < radius <= 1 and 0 <= share <= 1):
        raise InputError("--radius and --share must be between 0 and 1.")
    names = Names(recording)
    started, own_screen = _facts(names)
    screen, saved = screen or own_screen, names.aside("sourcedata", "gaze.tsv")
    if table is None and not saved.is_file():
        raise InputError(f"No gaze was recorded with {recording}. Give a table of it too.")
    gaze = (
        read_gaze(table, started=started, screen=screen)
        if table
        else read_saved_gaze(saved, screen=screen)
    )
    events, aspect, trials = names.beside("events.tsv"), screen[0] / screen[1], []
    headings, *lines = [line.split("\t") for line in read_small_text(events).strip().split("\n")]
    try:
        rows = [dict(zip(headings, line, strict=True)) for line in lines]
        rows = [row for row in rows if row["trial_type"] != REJECTED]
        for row in (r for r in rows if "/" not in r["trial_type"] and r["onset"] != "n/a"):
            start, duration = float(row["clock_onset"]) - offset, float(row["clock_duration"])
            trials.append(_judge(row, looks(gaze, start, duration, aspect), radius, share))
    except (KeyError, ValueError) as error:
        raise InputError(f"{events} is not as the recorder wrote it. Restore it.") from error
    # A webcam is on the recording's clock, so it can only have been slow or off.
    is_webcam = gaze.errors is not None and bool(trials)
    if not is_webcam and all(trial.looks.on_target(radius) is None for trial in trials):
        raise InputError(
            f"The gaze in {table or saved} runs from {gaze.times[0] + offset:.6g} to "
            f"{gaze.times[-1] + offset:.6g} s, and covers no trial. Its times must be Unix time or "
            "seconds since the protocol began; --offset shifts them. Name a column of "
            "milliseconds time_ms."
        )
    picture = names.aside("derivatives", "gaze.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(picture, _picture(trials[:_MOST_PANELS], aspect, radius))
    rows += [trial.row | {"trial_type": REJECTED} for trial in trials if trial.rejected]
    rows.sort(key=lambda row: float(row["onset"].replace("n/a", "inf")))
    text = "".join("\t".join(line) + "\n" for line in (headings, *(row.values() for row in rows)))
    write_atomically(events, text.encode())
    return [*map(str, trials), f"Heat map: {picture}"]


def _facts(names: Names) -> tuple[float, tuple[int, int]]:
    if not names.header.is_file():
        raise InputError(f"There is no file at {names.header}.")
    try:
        facts = json.loads(read_small_text(names.beside("eeg.json")))["fedeeg"]
        version = int(facts["format"])
        if version <= FORMAT:
            width, height = facts["screen"]
            return float(facts["started"]), (int(width), int(height))
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{names.header} was not made by the record command, or its .json file is missing or "
            "damaged. Give a recording's .vhdr file."
        ) from error
    raise InputError(f"{names.header} has session format {version}. Upgrade fedeeg.")


@styled()
def _picture(trials: Sequence[Trial], aspect: float, radius: float) -> bytes:
    columns = min(len(trials), 2)
    rows = -(-len(trials) // columns)
    figure = new_figure(rows * (5 / aspect + 0.4) + 0.3, 5 * columns + 1)
    for n, trial in enumerate(trials, 1):
        axes, heat = figure.add_subplot(rows, columns, n), heat_map(trial.looks, aspect)
        image = axes.imshow(
            heat / (heat.max() or 1),
            "turbo",
            vmin=0,
            vmax=1,
            extent=(-aspect / 2, aspect / 2, 0.5, -0.5),
        )
        axes.add_patch(Circle((0, 0), radius, fill=False, color="white", linestyle="--"))
        if 0 < trial.looks.error <= radius:
            allowed = radius + trial.looks.error
            axes.add_patch(Circle((0, 0), allowed, fill=False, color="white", linestyle=":"))
        axes.plot(0, 0, "x", color="white")
        title = fill(str(trial), 50)
        axes.set_title(title, fontsize=11, color=RED if trial.rejected else "black")
        axes.set_axis_off()
    figure.colorbar(image, ax=figure.axes, label="Time spent, over the trial's peak", shrink=0.9)
    legend = "Each panel is the screen. The dashed circle is the target."
    if any(0 < trial.looks.error <= radius for trial in trials):
        legend += " The dotted one adds the webcam's error."
    figure.supxlabel(legend, fontsize=10)
    return png(figure)
