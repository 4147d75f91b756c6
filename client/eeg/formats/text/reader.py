"""A signal file's samples, markers and sampling rate."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from client.eeg import channels
from client.eeg.formats import clock as clocks
from client.eeg.formats import signals
from client.eeg.formats.source import Hints, Source, Spill, check_size, given_rate, warn
from client.eeg.formats.text.layout import Layout, find_layout, may_be_eeg
from client.eeg.formats.text.rows import batches, numbers
from client.eeg.marks import BREAK, Mark
from fedeeg.errors import InputError

_TIME = re.compile(
    r"(?:original)?(?:timestamps?|time|datetime|t)(s|sec|secs|seconds|ms|us|μs|\d+hz)?|(seconds)"
)
_FASTEST_CLOCK = 5100  # samples per unit; with more, the unit is likely minutes or days
_MAX_ROWS = 200_000_000
_GIVE_RATE = "Give it as sfreq under [[recordings]] in site.toml, or with --sfreq."


def read_text(path: Path, hints: Hints) -> Source:
    layout = find_layout(path, hints)
    names = layout.names
    eeg = [n for n, name in enumerate(names) if may_be_eeg(name, hints)]
    if not eeg:
        raise InputError(f"{path} names no electrode among its columns. Export it with its EEG.")
    # TestBench splits its clock in two signals. Any other clock is too fine for the spill's floats.
    split_clock = {"timestamps", "timestampms"} <= set(map(signals.role, names))
    timed = [n for n, name in enumerate(names) if _TIME.fullmatch(signals.role(name))]
    time = None if split_clock or not timed else timed[0]
    extra = (
        signals.is_device_signal(name) or channels.other_kind(name) != "misc" for name in names
    )
    kept = [n for n, wanted in enumerate(extra) if (wanted or n in eeg) and n != time]

    codes: dict[str, float] = defaultdict(lambda: float(len(codes)))
    spill, stamps, holes = Spill(len(kept)), [], []
    for frame in batches(path, layout, kept if time is None else [*kept, time]):
        values = np.column_stack([_values(path, names[n], frame[n], codes) for n in kept])
        # Rows without EEG belong to another stream, or stand for samples that were lost.
        present = ~np.isnan(values[:, [kept.index(n) for n in eeg]]).all(axis=1)
        holes += np.unique(spill.n_times + np.cumsum(present)[~present]).tolist()
        spill.append(values[present])
        marked = values[~present][:, [signals.is_marker(names[n]) for n in kept]]
        if (np.isfinite(marked) & (marked != codes.get("0"))).any():
            warn("Markers on rows without EEG were left out. Move each to the row of its sample.")
        if time is not None:
            stamps.append(_times(frame[time][present]))
        if spill.n_times > _MAX_ROWS:
            raise InputError(f"{path} has over {_MAX_ROWS:,} rows, the limit. Export it as EDF.")
    check_size(path, n_signals=len(kept), n_times=min(spill.n_times, 1))
    if layout.n_times and spill.n_times < layout.n_times:
        warn(f"The file has {spill.n_times:,} of the {layout.n_times:,} samples that it announces.")

    source = Source(
        names=[names[n] for n in kept],
        units=[layout.units[n] for n in kept],
        sfreq=0,
        n_times=spill.n_times,
        read=spill.read,
        personal=layout.personal,
    )
    clock = (
        signals.read_clock(source)
        if time is None
        else _seconds(np.concatenate(stamps), names[time])
    )
    measured = None if clock is None else clocks.measured_rate(clock)
    source.sfreq = _rate(path, source, layout, measured, hints)
    check_size(path, n_signals=len(kept), sfreq=source.sfreq, n_times=source.n_times)
    if clock is not None and abs((measured or 0) / source.sfreq - 1) > 0.1:
        warn(
            "The timestamps do not fit the sampling rate. They were ignored, so gaps may be unseen."
        )
        clock = None
    if clock is None:
        source.marks += [Mark(hole, 0, BREAK) for hole in holes]
    signals.add_device_marks(
        path, source, clock, words={code: word for word, code in codes.items()}
    )
    return source


def _values(path: Path, name: str, column: pd.Series, codes: dict[str, float]) -> np.ndarray:
    if not signals.is_marker(name):
        return numbers(path, name, column)
    words = {cell: word for cell in column.dropna().unique() if (word := _marker(cell))}
    return column.map({cell: codes[word] for cell, word in words.items()}).to_numpy(float)


def _marker(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith("["):  # Cortex's list of marker objects
        fields = dict(re.findall(r"(label|value)['\"]*:\s*['\"]*([^'\",}]+)", cell))
        return (fields.get("label") or fields.get("value") or cell.strip("[]'\"")).strip()
    if whole := re.fullmatch(r"\+?(-?\d+)([.,]0*)?(e[-+]0+)?", cell, re.IGNORECASE):
        return whole[1]
    return "" if cell.lower() in ("nan", "n/a", "none") else cell


def _times(column: pd.Series) -> np.ndarray:
    """Numbers as they are, dates and times of day as seconds, anything else as NaN."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float)
    text = column.astype(str).str.strip().str.replace(",", ".")
    if not text.str.contains(":").any():
        return pd.to_numeric(text, errors="coerce").to_numpy(float)
    if not text.str.contains("[-/]").any():
        return pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(float)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)


def _seconds(stamps: np.ndarray, name: str) -> np.ndarray | None:
    """From timestamps (n_times,) in any unit to seconds (n_times,), or None if they are no use."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < max(len(stamps) / 2, 2):
        warn("The timestamps cannot be read. They were ignored, so gaps may be unseen.")
        return None
    if len(known) < len(stamps):
        stamps = make_interp_spline(known, stamps[known], k=1)(np.arange(len(stamps)))
    # Since 1970, the size tells the unit. From the recording's start, the step has to.
    for size, per_second in ((1e17, 1e9), (1e14, 1e6), (1e11, 1e3)):
        if stamps[0] > size:
            return stamps / per_second
    rate, unit = clocks.measured_rate(stamps), signals.role(name)
    if rate is None:
        return stamps
    if unit.endswith(("ms", "us", "μs")):
        return stamps / (1e3 if unit.endswith("ms") else 1e6)
    if rate > _FASTEST_CLOCK and 2e4 < stamps[0] < 8e4:  # a spreadsheet's days since 1900
        return stamps * 86_400
    if (
        abs(rate - 1) < 1e-6 or not 0.05 < rate <= _FASTEST_CLOCK
    ):  # steps of 1 may only count the rows
        return None
    return stamps / 1000 if rate < 4 else stamps


def _rate(
    path: Path, source: Source, layout: Layout, measured: float | None, hints: Hints
) -> float:
    if hints.sfreq:
        return given_rate(path, hints.sfreq, stated=layout.sfreq)
    if layout.sfreq:
        if measured and abs(measured / layout.sfreq - 1) > 0.1:
            raise InputError(
                f"{path} states {layout.sfreq:g} Hz, and its timestamps say {measured:.0f} Hz. "
                f"Which is right? {_GIVE_RATE}"
            )
        return layout.sfreq
    roles = set(map(signals.role, source.names))
    emotiv = {"af3", "af4", "t7", "t8"} <= roles and len(roles & {"cz", "fz", "c3"}) == 0
    emotiv = emotiv or {"counter", "interpolated"} <= roles
    if measured:
        return clocks.nominal_rate(measured, emotiv=emotiv)
    counter = signals.whole_signal(source, "counter") if emotiv else None
    if counter is not None and (period := clocks.counter_period(counter)):
        warn(f"The file states no sampling rate. {period} Hz was taken from its packet counter.")
        return float(period)
    raise InputError(f"{path} has no sampling rate and no timestamps that give one. {_GIVE_RATE}")
