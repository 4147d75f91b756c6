"""Event-related potentials: each person's average, and the average of those."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from client.analysis.epochs import CuedRecording, cut_epochs, epoch_times

ERP_BAND = (0.5, 30.0)


@dataclass(frozen=True, kw_only=True)
class GrandAverage:
    times: np.ndarray  # seconds from the onset
    mean: np.ndarray  # (n_chans, n_times), in µV
    error: np.ndarray  # the standard error over people. Zero for one person
    people: int


def evoked(signals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The mean of (n, n_chans, n_times), less its mean before the onset."""
    mean = signals.mean(axis=0)
    return mean - mean[:, times < 0].mean(axis=1, keepdims=True) if times[0] < 0 else mean


def grand_average(erps: Sequence[np.ndarray], times: np.ndarray) -> GrandAverage:
    """Each person counts once, however many trials they have.

    Each of `erps` is (n_chans, n_times) in µV. `times` is (n_times,), in seconds from the onset.
    """
    stack, n = np.array(erps), len(erps)
    error = stack.std(axis=0, ddof=min(n - 1, 1)) / np.sqrt(n)
    return GrandAverage(times=times, mean=stack.mean(axis=0), error=error, people=n)


def grand_averages(
    recordings: Iterable[CuedRecording],
    channels: Sequence[str],
    *,
    start: float = -0.2,
    end: float = 0.8,
    sfreq: float = 256,
    min_trials: int = 3,
) -> dict[str, GrandAverage]:
    """By condition, of the trials that were not answered wrongly."""
    found: dict[str, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for recording in recordings:
        epochs = cut_epochs(recording, channels, start=start, end=end, sfreq=sfreq, band=ERP_BAND)
        for trial, signals in zip(epochs.trials, epochs.signals, strict=True):
            if trial.correct is not False:
                found[trial.condition][recording.subject].append(signals)
    times = epoch_times(start, end, sfreq)
    erps = {
        condition: [evoked(np.array(x), times) for x in people.values() if len(x) >= min_trials]
        for condition, people in sorted(found.items())
    }
    return {condition: grand_average(own, times) for condition, own in erps.items() if own}
