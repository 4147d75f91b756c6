"""Grand-average ERPs, and whether the paper's P100 and P200 differ between two conditions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from matplotlib.figure import Figure

from client.analysis.epochs import CuedRecording
from client.analysis.erp import GrandAverage, grand_average, grand_averages
from fedeeg.errors import InputError
from fedeeg.formatting import p_value
from fedeeg.pages.plots import BLUE, GREEN, GRID_LINE, ORANGE, RULE, SOFT, new_figure, short, styled
from fedeeg.text import fold
from sim.reproduce.papers.camnn.data import ATTENTIVE
from sim.reproduce.papers.camnn.erp_data import nearby, open_source
from sim.reproduce.reproduction import Cell, Table
from sim.reproduce.request import Request
from study import metrics

# Around the peaks that the paper names, so that the data chooses no window.
_P100, _P200 = ("P100", 0.08, 0.12), ("P200", 0.18, 0.22)
_LINES = ((BLUE, "-"), (ORANGE, "--"), (SOFT, ":"), (GREEN, "-."))
_LEFT_OUT = (
    "The ERPs were left out, since they need stimulus onsets. Give --erp-data a folder with the "
    "visual cueing recordings of NeuroTechX's eeg-notebooks (muse-cueing; see docs/data.md), or a "
    "site's folder whose recordings have markers or an events.tsv."
)

People = dict[str, dict[str, GrandAverage]]  # by condition, and then by subject


@dataclass(frozen=True)
class Erps:
    note: str
    tables: list[Table] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)


def find_erps(request: Request) -> Erps:
    if request.erp_data and request.dataset == "synthetic":
        raise InputError("Real ERPs do not belong in a synthetic report. Leave out --erp-data.")
    if request.erp_data:
        return _erps(request, request.erp_data)
    try:
        folder = nearby(request.data) if request.data else None
        return _erps(request, folder) if folder else Erps(_LEFT_OUT)
    except (InputError, OSError) as error:  # in files that nobody asked for
        return Erps(f"The ERPs were left out. {error}")


def _erps(request: Request, folder: str) -> Erps:
    source = open_source(folder)
    request.console.print(f"Averaging the ERPs in {folder}.")
    if not (people := by_person(source.recordings, source.channels)):
        raise InputError(f"Nobody in {folder} has three clean trials of a condition to average.")
    caption = (
        f"Grand-average ERPs, on {source.name}: each person's mean over correct trials, and then "
        "the mean over people with its standard error. Grey marks the paper's P100 and P200."
    )
    with styled():
        figure = _figure(people, source.channels, source.name)
    return Erps(source.note, [components(people, source.channels, source.name)], {caption: figure})


def by_person(recordings: Iterable[CuedRecording], channels: Sequence[str]) -> People:
    """The commonest conditions, the attentive one first. A person's recordings come together."""
    people: People = defaultdict(dict)
    for subject, own in groupby(recordings, lambda recording: recording.subject):
        for condition, erp in grand_averages(own, channels).items():
            people[condition][subject] = erp
    common = sorted(people, key=lambda name: (-len(people[name]), name))[: len(_LINES)]
    return {name: people[name] for name in sorted(common, key=lambda c: fold(c) not in ATTENTIVE)}


def _component(channel: int) -> tuple[str, float, float]:
    """The first two channels are the frontal ones."""
    return _P100 if channel < 2 else _P200


def _amplitude(erp: GrandAverage, channel: int) -> float:
    _, start, end = _component(channel)
    return float(erp.mean[channel, (start <= erp.times) & (erp.times <= end)].mean())


def components(people: People, channels: Sequence[str], source: str) -> Table:
    """With two conditions, over the people who have both."""
    both = set.intersection(*map(set, people.values())) if len(people) == 2 else set()
    amplitudes = [
        [
            np.array([_amplitude(own[subject], n) for subject in sorted(both or own)])
            for own in people.values()
        ]
        for n in range(len(channels))
    ]
    rows: list[tuple[Cell, ...]] = [
        (f"{_component(n)[0]} at {channel}", *(f"{own.mean():.2f}" for own in amplitudes[n]))
        for n, channel in enumerate(channels)
    ]
    columns = ("Component", *(f"{condition}, µV" for condition in people))
    note = "Mean amplitude from 80 to 120 ms (P100) and from 180 to 220 ms (P200)."
    if len(both) > 1:
        gaps = [first - second for first, second in amplitudes]
        corrected = metrics.holm([metrics.paired_p_value(gap) for gap in gaps])
        tests = [(f"{g.mean():+.2f}", p_value(p)) for g, p in zip(gaps, corrected, strict=True)]
        rows = [row + test for row, test in zip(rows, tests, strict=True)]
        columns += ("Difference, µV", "p, Holm")
        clear = sum(p is not None and p < 0.05 for p in corrected)
        note += (
            " The paper shows both larger when attentive, and gives no test. In paired t-tests "
            f"over {len(both)} people, the conditions differ clearly in {clear} of {len(rows)}."
        )
    return Table(f"ERP components, on {source}", columns, rows, note)


def _figure(people: People, channels: Sequence[str], source: str) -> Figure:
    figure = new_figure(5 if len(channels) > 3 else 3)
    shape = (2, 2) if len(channels) > 3 else (1, len(channels))
    panels = figure.subplots(*shape, sharex=True, sharey="row").ravel()
    for (condition, own), (colour, dashes) in zip(people.items(), _LINES, strict=False):
        erps = list(own.values())
        grand = grand_average([erp.mean for erp in erps], erps[0].times)
        label, times = f"{short(condition)} (n = {grand.people})", 1000 * grand.times
        for axes, mean, error in zip(panels, grand.mean, grand.error, strict=True):
            axes.plot(times, mean, color=colour, ls=dashes, label=label)
            axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
    for n, (axes, channel) in enumerate(zip(panels, channels, strict=True)):
        _, start, end = _component(n)
        axes.axvspan(1000 * start, 1000 * end, color=GRID_LINE, zorder=0)
        axes.axhline(0, color=RULE, lw=0.6)
        axes.axvline(0, color=RULE, lw=0.6)
        axes.set(title=channel, xlabel="Milliseconds from the stimulus", ylabel="µV")
        axes.label_outer()
    handles = panels[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside upper right", ncols=4, title=short(source), alignment="right"
    )
    return figure
