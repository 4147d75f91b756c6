"""From a `Data` to a cohort. Each recording's windows, end to end, get a site's checks."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import mne
import numpy as np

from client.eeg.channels import electrodes, volts_per
from client.eeg.cleaning.losses import Loss
from client.eeg.interpolation import ChannelMap, map_channels
from client.eeg.quality import OFF_HEAD_UV, PLAUSIBLE_UV, Survey, survey
from client.eeg.windows import Windows, by_subject
from fedeeg.errors import InputError, abridge, suggest
from fedeeg.text import tidy
from sim.datasets.arrays import cleaned_cohort
from sim.datasets.base import Cohort
from sim.notebook.data import columns
from sim.notebook.data.channels import eeg_among, standard_names
from sim.notebook.data.copies import copies_in, starts_of
from sim.notebook.data.given import Data
from sim.notebook.data.source import Source, defaults_for, require_windows, unit_notes, unit_scale
from study.schema import Study
from study.validation import Tables

_USUAL_UV = 20
_NO_LABEL = re.compile(r"none|na|unknown|missing|unlabell?ed|-1|-?99+")
_PROBED = 16  # windows of a recording, for its amplitude
_UNFILTERED = (
    "The windows were prepared elsewhere, and the model does not know how. Give it only signal "
    "that was filtered and referenced in the same way."
)
_UNIT = "Give the true one, as in Data(..., unit='mV'). If you scaled the signals, give unit='uV'."


@dataclass(frozen=True, kw_only=True)
class _Checked:
    windows: Windows  # on all the channels, with labels as text
    channels: list[str]
    surveys: dict[str, Survey]  # by recording
    has_starts: bool
    notes: list[str]


def array_source(data: Data, stated: Tables) -> Source:
    signals, written = _signals(data)
    count, names = len(signals), standard_names(written)
    subjects = columns.subjects_of(data.subjects, count)
    labels = columns.spelt_once(columns.column("labels", data.labels, count), stated.get("classes"))
    recordings = subjects
    if data.recordings is not None:
        own = columns.column("recordings", data.recordings, count)
        recordings = np.where(own == "", subjects, subjects + "/" + own)
    windows = Windows(
        signals=signals,
        labels=labels,
        subjects=subjects,
        recordings=recordings,
        starts=_starts(data.starts, count),
    )
    bads = _bads(data.bads, windows, dict(zip([*written, *names], names * 2, strict=True)))
    if not (eeg := eeg_among(names)):
        raise InputError(f"None of the channels is EEG, by their names: {abridge(names)}.")
    surveys, scales = _surveys(windows, data, names, eeg, bads)
    live = [name for name in eeg if any(name not in own.dead for own in surveys.values())]
    notes = [*map(str, np.ravel(np.asarray(data.notes or (), object))), *unit_notes(scales)]
    if "channels" not in stated.get("signal", {}):
        if not live:
            raise InputError(
                "Every channel is flat, missing or marked bad. Check the signals and their unit."
            )
        left_out = {
            "are not scalp EEG by their names": [name for name in names if name not in eeg],
            "are dead or marked bad for everyone": [name for name in eeg if name not in live],
        }
        notes += [
            f"WARNING: channels that {why} were left out: {abridge(own)}."
            for why, own in left_out.items()
            if own
        ]
    if unlabelled := np.count_nonzero(labels == ""):
        notes.append(f"WARNING: windows without a label were left out: {unlabelled:,}.")
    if len(set(subjects.tolist())) == count > 1:
        notes.append(
            "LEAKAGE: every window has a subject of its own. If one person gave several, they are "
            "on both sides of a split, and this result is too good. Give each person one id."
        )
    notes += _class_notes(labels, stated)
    seconds = signals.shape[2] / float(data.sfreq)
    signal = {"channels": live, "sfreq": float(data.sfreq), "window": seconds, "step": seconds}
    signal |= {"band": "none", "reference": "none"}
    people = {s: set(labels[rows].tolist()) - {""} for s, rows in by_subject(subjects).items()}
    checked = _Checked(
        windows=windows,
        channels=names,
        surveys=surveys,
        has_starts=data.starts is not None,
        notes=notes,
    )
    return Source(
        defaults=defaults_for(stated, {s: own for s, own in people.items() if own}, signal),
        subjects=people.keys(),
        load=partial(_cohort, checked, signal),
    )


def subjects_in(data: Data) -> list[str]:
    """One for each window."""
    return columns.subjects_of(data.subjects, len(_signals(data)[0])).tolist()


def _signals(data: Data) -> tuple[np.ndarray, list[str]]:
    """A copy as float32 (n, n_chans, n_times), and the channels' names as written."""
    if isinstance(data.signals, mne.BaseEpochs):
        raise InputError("For mne.Epochs, use Data.from_epochs.")
    if not isinstance(data.sfreq, Real) or not 0 < float(data.sfreq) < np.inf:
        raise InputError(f"sfreq is the sampling rate in Hz, and cannot be {data.sfreq!r:.60}.")
    if isinstance(data.channels, str | set) or not np.iterable(data.channels):
        raise InputError("channels is a list with a name for each channel, as in ['C3', 'C4'].")
    try:
        given = data.signals.detach().cpu() if hasattr(data.signals, "detach") else data.signals
        given = np.asanyarray(given.numpy() if hasattr(given, "numpy") else given)
        if given.dtype.kind == "c":
            raise TypeError
        with np.errstate(over="ignore"):
            signals = np.ma.filled(given.astype(np.float32), np.nan)
    except (TypeError, ValueError):
        raise InputError("signals must be real numbers, in windows of one size.") from None
    names = [columns.text_of(name) for name in data.channels]
    if (
        signals.ndim != 3
        or signals.shape[1] != len(names)
        or not signals.size
        or signals.shape[2] < 2
    ):
        swapped = signals.ndim == 3 and signals.shape[2] == len(names)
        raise InputError(
            f"signals has the shape {signals.shape}, and channels has {len(names)} names. It must "
            "be (windows, channels, samples), with a name for each channel."
            + " Try signals.swapaxes(1, 2)."
            * swapped
        )
    signals[np.isinf(signals)] = np.nan
    return signals, names


def _class_notes(labels: np.ndarray, stated: Tables) -> list[str]:
    """Raises if the labels (n,) are no classes, or not the stated ones."""
    counts, wanted = Counter(labels[labels != ""].tolist()), stated.get("classes")
    if isinstance(wanted, list) and (absent := [name for name in wanted if name not in counts]):
        raise InputError(
            f"No usable window has the class {abridge(absent)}. The labels are "
            f"{abridge(sorted(counts), 8)}. Name some of those in classes=[...]."
        )
    if wanted is None and len(counts) > max(2, counts.total() / 2):
        raise InputError(
            f"The labels hold {len(counts):,} classes for {counts.total():,} windows, such as "
            f"{abridge(counts, 3)}. A study tells classes apart, so divide a score into a few "
            "classes."
        )
    return [
        f"WARNING: {name} was taken for a class. If it stands for no label, name the true ones in "
        "classes=[...]."
        for name in (counts if wanted is None and len(counts) > 2 else ())
        if _NO_LABEL.fullmatch(columns.class_key(name))
    ]


def _starts(given: Any, count: int) -> np.ndarray:
    if given is None:
        return np.zeros(count, int)
    texts = columns.column("starts", given, count)
    try:
        starts = texts.astype(float)
    except ValueError:
        starts = np.full(count, np.nan)
    if not (np.isfinite(starts).all() and (abs(starts - starts.round()) < 1e-6).all()):
        raise InputError("starts counts whole samples. Multiply seconds by sfreq, and round them.")
    return starts.round().astype(int)


def _bads(given: Any, windows: Windows, names: Mapping[str, str]) -> dict[str, set[str]]:
    """By subject or recording, in standard names."""
    if not isinstance(given, Mapping | None):
        raise InputError("bads is a dict from a subject to their bad channels.")
    known, bads = {*windows.subjects.tolist(), *windows.recordings.tolist()}, {}
    for whose, own in (given or {}).items():
        listed = [
            str(name) for name in ([own] if isinstance(own, str) or not np.iterable(own) else own)
        ]
        for word, choices in [(str(whose), known), *((name, set(names)) for name in listed)]:
            if word not in choices:
                raise InputError(
                    f"bads names {word!r}, which the data lacks. {suggest(word, sorted(choices))}"
                )
        bads[str(whose)] = {names[name] for name in listed}
    return bads


def _surveys(
    windows: Windows, data: Data, names: list[str], eeg: list[str], bads: dict[str, set[str]]
) -> tuple[dict[str, Survey], list[float]]:
    """Brings the signals to µV in place. Also gives the factor that each recording needed."""

    def surveyed(signals: np.ndarray, marked: set[str], gain: float = 1) -> Survey:
        info = mne.create_info(names, float(data.sfreq), "eeg", verbose="error")
        info["bads"] = sorted(marked)
        volts = np.multiply(np.hstack(list(signals)), gain * 1e-6, dtype=float)
        return survey(mne.io.RawArray(volts, info, verbose="error"), epoch=signals.shape[2])

    if data.unit is not None and not (volts := volts_per(tidy(str(data.unit)))):
        raise InputError(f"unit is 'V', 'mV', 'uV' or 'nV', and not {data.unit!r}.")
    signals, recordings, scales, amplitudes = (
        np.asarray(windows.signals),
        by_subject(windows.recordings),
        [],
        [],
    )
    picks = [names.index(name) for name in eeg]
    for name, rows in recordings.items():
        spread = signals[rows[:: len(rows) // _PROBED + 1]][:, picks].std(axis=2, dtype=float)
        typical = float(np.median(spread[spread > 0])) if (spread > 0).any() else None
        scales.append(
            unit_scale(name, typical, _UNIT) if data.unit is None else (volts or 0) / 1e-6
        )
        if typical and data.unit is not None:
            _require_plausible(name, typical, scales[-1], data.unit)
        signals[rows] *= scales[-1]
        amplitudes += [typical * scales[-1]] if typical else []
    # Standardised signals have no unit, so they are judged as if they had EEG's amplitude.
    usual = float(np.median(amplitudes or [_USUAL_UV]))
    gain = 1 if OFF_HEAD_UV <= usual <= PLAUSIBLE_UV[1] else _USUAL_UV / usual
    surveys = {
        name: surveyed(
            signals[rows], bads.get(name, set()) | bads.get(windows.subjects[rows[0]], set()), gain
        )
        for name, rows in recordings.items()
    }
    return surveys, scales if data.unit is None else []


def _require_plausible(name: str, typical: float, scale: float, unit: str) -> None:
    """Of a stated unit. µV also stands for signals that were scaled, and so have none."""
    low, high = PLAUSIBLE_UV
    if not np.isclose(scale, 1) and not low <= typical * scale <= high:
        raise InputError(
            f"With unit={unit!r}, the amplitude of {name} is implausible: about "
            f"{typical * scale:.2g} µV, where EEG has tens. {_UNIT}"
        )


def _channel_map(name: str, found: Survey, study: Study) -> ChannelMap:
    is_placed = any(electrodes(found.channels))  # or a name like C3 may be a wire's number
    signal = study.signal.model_copy(update={} if is_placed else {"max_interpolated": 0})
    try:
        return map_channels(name, found.channels, found.dead, signal)
    except InputError as error:
        remedy = "Leave out that recording, or name sound channels in signal={'channels': [...]}."
        raise InputError(f"{error} {remedy}") from None


def _cohort(data: _Checked, given: Tables, study: Study) -> Cohort:
    if changed := [
        k for k, v in given.items() if k != "channels" and getattr(study.signal, k) != v
    ]:
        raise InputError(
            f"Your windows are used as they are, so leave out signal.{changed[0]}. To have them "
            "filtered and cut here, give each subject's mne.io.Raw."
        )
    numbers = {name: number for number, name in enumerate(study.classes)}
    labels = np.array([numbers.get(name, -1) for name in data.windows.labels.tolist()])
    length, starts = study.signal.n_times, data.windows.starts.copy()
    signals = np.zeros((len(labels), len(study.signal.channels), length), np.float32)
    reasons, order = np.full(len(labels), "", dtype=object), np.arange(len(labels))
    interpolated, warnings = Counter[str](), []
    for name, rows in by_subject(data.windows.recordings).items():
        if (labels[rows] < 0).all():
            continue
        found, places = data.surveys[name], length * np.arange(len(rows))
        mapped = _channel_map(name, found, study)
        own = data.windows.signals[rows][:, [data.channels.index(c) for c in mapped.sources]]
        signals[rows] = mapped.matrix @ np.nan_to_num(own) if mapped.interpolated else own
        for fault in (f for f in found.faults[::-1] if f.channel in mapped.sources):
            reasons[rows[fault.touches(places, places + length)]] = fault.reason
        interpolated.update(mapped.interpolated)
        if mapped.interpolated:
            whys = (f"{c} ({found.dead.get(c, 'absent')})" for c in mapped.interpolated)
            warnings.append(f"{name}: Interpolated from their neighbours: {abridge(whys)}.")
        if not data.has_starts:
            starts[rows] = starts_of(signals[rows])
        for same in (rows[own] for own in by_subject(labels[rows]).values()):
            if len(set(starts[same])) == len(same):  # else they are not of one time line
                order[same] = same[np.argsort(starts[same])]
    windows = replace(data.windows, signals=signals, labels=labels, starts=starts)
    sound = np.flatnonzero((labels >= 0) & (reasons == ""))
    repeated, leaks = copies_in(windows.take(sound))
    reasons[sound[repeated]] = "duplicate"
    losses = _losses(windows, reasons, study)
    kept = windows.take(order[((labels >= 0) & (reasons == ""))[order]])
    notes = [*data.notes, *leaks, *require_windows(kept, losses, interpolated, study), _UNFILTERED]
    if study.signal.clean:
        cleaned = cleaned_cohort(kept, study)
        earlier = [replace(loss, kept=0) for loss in losses if loss.dropped]
        kept, losses = cleaned.windows, [*earlier, *cleaned.losses]
    return Cohort(kept, notes=tuple(notes), warnings=tuple(warnings), losses=losses)


def _losses(windows: Windows, reasons: np.ndarray, study: Study) -> list[Loss]:
    losses = []
    for subject, rows in by_subject(windows.subjects).items():
        for label in sorted(set(windows.labels[rows].tolist()) - {-1}):
            counts = Counter(reasons[rows][windows.labels[rows] == label])
            kept, name = counts.pop("", 0), study.classes[label]
            losses.append(Loss(subject=subject, label=name, kept=kept, dropped=dict(counts)))
    return losses
