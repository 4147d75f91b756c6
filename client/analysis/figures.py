"""Figures that need each person's data, and so are drawn only where it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from client.analysis.bands import spectrogram
from client.analysis.epochs import CuedRecording, cut_epochs
from fedeeg.pages.plots import COLOURS, new_figure
from study.spectrum import FEATURES

_START, _END, _SFREQ = -0.75, 2.0, 128


@dataclass(frozen=True)
class Spectrogram:
    frequencies: np.ndarray
    times: np.ndarray  # seconds from the onset
    density: np.ndarray  # in µV²/Hz


def own_spectrogram(
    recordings: Sequence[CuedRecording], channels: Sequence[str], reject_uv: float
) -> Spectrogram | None:
    """The mean over one person's trials and channels."""
    cut = (
        cut_epochs(r, channels, start=_START, end=_END, sfreq=_SFREQ, reject_uv=reject_uv)
        for r in recordings
    )
    if not len(signals := np.concatenate([epochs.signals for epochs in cut])):
        return None
    frequencies, times, density = spectrogram(signals, _SFREQ)
    return Spectrogram(frequencies, times + _START, density)


def spectrogram_figure(people: Sequence[Spectrogram]) -> Figure | None:
    """Beside the power, its change: the fall with frequency would hide any response."""
    if not people:
        return None
    frequencies, times = people[0].frequencies, people[0].times
    decibels = 10 * np.log10([person.density for person in people]).mean(axis=0)
    change = decibels - decibels[:, times <= -0.25].mean(axis=1, keepdims=True)
    figure, reach = new_figure(3.2), abs(change).max()
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, values, title, unit, colours in (
        (left, decibels, "Power", "dB re 1 µV²/Hz", {}),
        (
            right,
            change,
            "Change from before the onset",
            "dB",
            {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach},
        ),
    ):
        mesh = axes.pcolormesh(times, frequencies, values, rasterized=True, **colours)
        figure.colorbar(mesh, label=unit)
        axes.axvline(0, color="black", lw=0.8)
        axes.set(title=title, xlabel="Time from the onset (s)")
    left.set_ylabel("Frequency (Hz)")
    return figure


def scatter_figure(
    columns: Mapping[str, np.ndarray], target: np.ndarray, label: str = "Reaction time (s)"
) -> Figure:
    """A panel for each feature (n_subjects,), against `target` (n_subjects,) in `label`'s unit."""
    figure = new_figure(3.2)
    grid = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(grid, columns.items(), strict=True):
        axes.plot(values, target, "o", color=COLOURS[0], alpha=0.8)
        axes.set_xlabel(f"{name}: {FEATURES[name]}")
    grid[0].set_ylabel(label)
    return figure
