"""From a person's trials to their means, and from many people's means to a query's sums."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from client.analysis.epochs import CuedRecording, Epochs, cut_epochs
from client.analysis.erp import ERP_BAND, evoked
from client.analysis.trials import exclusions
from study.query.sums import row_of, shape_of
from study.query_schema import Analysis, Query
from study.spectrum import MEASURES, RT, features


@dataclass(frozen=True, kw_only=True)
class Person:
    """One person's means within one group."""

    subject: str
    group: str
    trials: int
    measures: dict[str, float]  # RT is NaN without responses
    erp: np.ndarray  # (n_chans, n_times), in µV
    basis: str = ""  # a digest of which trials these are
    named_basis: str = ""  # the same by the files' names, as answers of format 1 hold it


def attentive(
    recordings: Sequence[CuedRecording], max_sd: float
) -> tuple[list[CuedRecording], Counter[str]]:
    """One person's recordings without the trials that their behaviour excludes, and why."""
    reasons = exclusions([trial for r in recordings for trial in r.trials], max_sd=max_sd)
    each = iter(reasons)
    kept = [replace(r, trials=[t for t in r.trials if not next(each)]) for r in recordings]
    return kept, Counter(filter(None, reasons))


def trial_measures(epochs: Epochs, start: float, end: float) -> np.ndarray:
    """(n, MEASURES): band powers and features in that window, and the reaction time."""
    power = epochs.power[..., within(epochs, start, end)].mean(axis=2)
    times = np.array([trial.response_time for trial in epochs.trials], dtype=float)
    return np.column_stack([power, features(power), times])


def within(epochs: Epochs, start: float, end: float) -> np.ndarray:
    """A mask of its times."""
    sfreq = round(1 / (epochs.times[1] - epochs.times[0]), 6)
    samples = np.rint(epochs.times * sfreq)
    return (samples >= round(start * sfreq)) & (samples < round(end * sfreq))


def mean_measures(rows: np.ndarray) -> dict[str, float]:
    """Features are averaged over trials as the paper does, and not taken from the mean powers.

    `rows` is (n_trials, n_measures), in the order of `MEASURES`. What is not finite is left out.
    """
    known = np.isfinite(rows)
    means = rows.sum(axis=0, where=known) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    return dict(zip(MEASURES, means.tolist(), strict=True))


def summarise(
    recordings: Sequence[CuedRecording], analysis: Analysis, band: str | None = None
) -> tuple[list[Person], Counter[str]]:
    """One person by condition, or whole in their score's `band`. Also why trials were dropped."""
    recordings, dropped = attentive(recordings, analysis.max_rt_sd)
    has_erp = bool(len(analysis.erp_times))
    edges = [*analysis.window, *analysis.epoch * has_erp]
    found = defaultdict(list)
    for recording in recordings:
        epochs = cut_epochs(
            recording,
            analysis.channels,
            start=min(edges),
            end=max(edges),
            sfreq=analysis.sfreq,
            band=ERP_BAND,
            reject_uv=analysis.reject_uv,
        )
        dropped += epochs.dropped
        signals = epochs.signals[..., within(epochs, *analysis.epoch) & has_erp]
        rows = trial_measures(epochs, *analysis.window)
        for trial, row, signal in zip(epochs.trials, rows, signals, strict=True):
            found[band or trial.condition].append(((recording.name, trial.onset), row, signal))
    # Trials that are cut from a class have no onset of their own, so their samples name them.
    people, shift = [], analysis.window[0] * (analysis.trials == "classes") + 1e-9
    for group in (group for group in analysis.groups if group in found):
        names, own_rows, own_signals = zip(*found[group], strict=True)
        measures, stack = mean_measures(np.array(own_rows)), np.array(own_signals)
        if len(names) < analysis.min_trials:
            dropped["too few of a person's"] += len(names)
        elif RT in analysis.summed and np.isnan(measures[RT]):
            dropped["no response"] += len(names)
        else:
            person = Person(
                subject=recordings[0].subject,
                group=group,
                trials=len(names),
                measures=measures,
                erp=evoked(stack, analysis.erp_times) if has_erp else stack[0],
                basis=_digest(f"{onset + shift:.3f}" for _, onset in names),
                named_basis=_digest(f"{file} {onset}" for file, onset in names),
            )
            people.append(person)
    return people, dropped


def _digest(trials: Iterable[str]) -> str:
    return hashlib.sha256(ascii(sorted(trials)).encode()).hexdigest()[:16]


def sums_of(query: Query, people: Iterable[Person]) -> np.ndarray:
    sums, groups = np.zeros(shape_of(query)), query.analysis.groups
    for person in people:
        sums[groups.index(person.group)] += row_of(query, person.measures, person.erp)
    return sums
