"""One picture of a recording: traces, spectra and a head map."""

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy.signal import welch

from client.eeg.channels import positions
from client.eeg.quality import Survey
from fedeeg.pages.plots import BLUE, RED, RULE, data_uri, new_figure, png, styled

_SECONDS, _SPECTRUM_STRETCHES, _MAX_TRACES, _TOP_HZ = 10, 12, 32, 70


@styled()
def picture(raw: mne.io.BaseRaw, survey: Survey) -> str:
    """A PNG data URI."""
    figure = new_figure(5.4, 10)
    axes = figure.subplot_mosaic("ts;th", width_ratios=[1.8, 1], height_ratios=[1, 2.3])
    for one in axes.values():
        one.tick_params(labelsize=8)
    _traces(axes["t"], raw, survey)
    _spectra(axes["s"], raw, survey)
    _head(axes["h"], survey)
    return data_uri(png(figure))


def _stretch(raw: mne.io.BaseRaw, names: list[str], start: int, size: int) -> np.ndarray:
    data = raw.get_data([raw.ch_names.index(name) for name in names], start, start + size) * 1e6
    known = abs(data) < 1e30
    means = data.sum(axis=1, where=known, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    return np.where(known, data - means, 0)


def _traces(axes: Axes, raw: mne.io.BaseRaw, survey: Survey) -> None:
    sfreq, names = raw.info["sfreq"], survey.channels[:_MAX_TRACES]
    size = min(round(_SECONDS * sfreq), raw.n_times)
    start = (raw.n_times - size) // 2
    data = _stretch(raw, names, start, size)
    spacing = float(f"{max(5 * np.median(data.std(axis=1)), 1e-9):.1g}")
    for row, (name, trace) in enumerate(zip(names, data, strict=True)):
        colour = RED if name in survey.dead else BLUE
        axes.plot((start + np.arange(size)) / sfreq, trace / spacing - row, color=colour, lw=0.5)
    axes.set_yticks(-np.arange(len(names)), names)
    axes.set_ylim(-len(names), 1)
    axes.margins(x=0)
    some = f", first {len(names)} channels" if len(names) < len(survey.channels) else ""
    axes.set_title(f"Unfiltered, {spacing:g} µV between rows{some}", fontsize=9)
    axes.set_xlabel("Seconds", fontsize=8)


def _spectra(axes: Axes, raw: mne.io.BaseRaw, survey: Survey) -> None:
    sfreq = raw.info["sfreq"]
    size = min(round(2 * sfreq), raw.n_times)
    starts = np.linspace(0, raw.n_times - size, _SPECTRUM_STRETCHES).astype(int)
    stretches = np.array([_stretch(raw, survey.channels, start, size) for start in starts])
    hertz, power = welch(stretches, sfreq, nperseg=size)
    shown = (hertz > 0) & (hertz <= min(_TOP_HZ, 0.49 * sfreq))
    for name, own in zip(survey.channels, np.median(power, axis=0), strict=True):
        if name not in survey.dead and own[shown].all():
            axes.plot(hertz[shown], 10 * np.log10(own[shown]), color=BLUE, lw=0.6, alpha=0.6)
    axes.set_title("Spectra, in dB of µV²/Hz", fontsize=9)
    axes.set_xlabel("Hz", fontsize=8)
    axes.margins(x=0)


def _head(axes: Axes, survey: Survey) -> None:
    x, y, z = np.array([positions()[name] for name in survey.channels]).T
    radius, angle = np.arccos(z.clip(-1, 1)) / (0.45 * np.pi), np.arctan2(y, x)
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    dead = np.isin(survey.channels, list(survey.dead))
    axes.add_patch(Circle((0, 0), 1.05, fill=False, color=RULE))
    axes.plot([-0.1, 0, 0.1], [1.05, 1.18, 1.05], color=RULE, lw=1)
    sd = np.array(survey.std_uv)[~dead]
    dots = axes.scatter(
        x[~dead], y[~dead], 45, sd, cmap="viridis", vmin=0, vmax=sd.max(initial=1e-9)
    )
    axes.scatter(x[dead], y[dead], 45, RED, marker="x")
    for name, across, up in zip(survey.channels, x, y, strict=True):
        if len(x) <= _MAX_TRACES or name in survey.dead:
            axes.text(across, up - 0.07, name, fontsize=6, ha="center", va="top")
    axes.figure.colorbar(dots, ax=axes, shrink=0.8).ax.tick_params(labelsize=8)
    axes.set_title("SD in µV" + "; × is dead" * bool(dead.any()), fontsize=9)
    axes.set(aspect="equal", xlim=(-1.18, 1.18), ylim=(-1.25, 1.22))
    axes.set_axis_off()
