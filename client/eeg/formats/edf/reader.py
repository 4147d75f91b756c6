"""Choosing an EDF or BDF file's signals, and reading their samples."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from client.eeg import channels
from client.eeg.formats.edf.annotations import read_marks
from client.eeg.formats.edf.header import Header, Signal, read_header
from client.eeg.formats.signals import add_device_marks, is_marker, is_motion_export, read_clock
from client.eeg.formats.source import (
    Hints,
    NotARecording,
    Source,
    blamed_on,
    calibrated,
    check_size,
    warn,
)
from fedeeg.errors import abridge

_SLOWEST_EEG = 20  # Hz; impedances and trends are slower, and can bear an electrode's name


def read_edf(path: Path, hints: Hints) -> Source:
    header = read_header(path)
    signals = [signal for signal in header.signals if not signal.is_annotations]
    if not signals or is_motion_export([signal.name for signal in signals]):
        raise NotARecording(f"{path} holds motion data or annotations, and no EEG.")
    eeg = _eeg(header, signals, hints)
    votes = Counter(signal.count for signal in eeg or signals)
    typical = max(eeg or signals, key=lambda signal: (votes[signal.count], signal.count))
    count, sfreq = typical.count, header.rate(typical)
    kept = [signal for signal in signals if signal.count == count or is_marker(signal.name)]
    check_size(path, n_signals=len(kept), sfreq=sfreq, n_times=count * header.n_records)
    if lost := [f"{s.name} at {header.rate(s):g} Hz" for s in eeg if s.count != count]:
        warn(f"The EEG was read at {sfreq:g} Hz, so these are left out: {abridge(lost)}.")
    names = [signal.name for signal in kept]
    scales = calibrated(names, [signal.calibration for signal in kept], hints, default=(1.0, 0.0))
    with blamed_on(path, "its samples cannot be read"):
        kept = [
            replace(signal, calibration=(1, 0) if _holds_codes(header, signal) else scale)
            for signal, scale in zip(kept, scales, strict=True)
        ]
        source = Source(
            names=names,
            units=[signal.unit for signal in kept],
            sfreq=sfreq,
            n_times=count * header.n_records,
            read=partial(_read, header, kept, count),
            marks=read_marks(header, count),
            personal=header.personal,
        )
        clock = read_clock(source)
    add_device_marks(path, source, clock, started=header.started)
    return source


def _eeg(header: Header, signals: list[Signal], hints: Hints) -> list[Signal]:
    """The signals that decide the sampling rate."""
    named = [signal for signal in signals if hints.means_eeg(signal.name)]
    fast = [signal for signal in named if header.rate(signal) >= _SLOWEST_EEG]
    placed = [s for s in fast if not channels.is_unplaced(s.name) or hints.meaning(s.name)]
    return placed or fast or named or [s for s in signals if header.rate(s) >= _SLOWEST_EEG]


def _holds_codes(header: Header, signal: Signal) -> bool:
    """Whether a trigger's codes are its integers, under a calibration meant for voltages."""
    if not is_marker(signal.name) or signal.calibration == (1, 0):
        return False
    if signal.calibration is None:
        return True
    batches = header.records(0, header.n_records)
    used = np.unique(np.concatenate([np.unique(header.digital(b, signal)) for b in batches]))
    gain, offset = signal.calibration
    values = gain * used + offset
    codes = values.round()
    is_whole = (abs(values - codes) <= abs(gain)).all() and len(set(codes)) == len(used)
    return not is_whole and (0 in used or signal.name.lower() == "status")


def _read(
    header: Header, signals: list[Signal], count: int, picks: Sequence[int], start: int, stop: int
) -> np.ndarray:
    """The picked signals in their own units, (n_picks, stop − start). A record gives `count`."""
    first, last = start // count, -(-stop // count)
    data, done = np.empty((len(picks), last - first, count)), 0
    for records in header.records(first, last):
        for rows, signal in zip(data, (signals[pick] for pick in picks), strict=True):
            gain, offset = signal.calibration or (1, 0)
            values = header.digital(records, signal) * float(gain) + offset
            if signal.count != count:  # a trigger, whose shortest pulse must survive
                values = np.maximum.reduceat(values, np.arange(count) * signal.count // count, 1)
            rows[done : done + len(records)] = values
        done += len(records)
    return data.reshape(len(picks), -1)[:, start - first * count : stop - first * count]
