"""What timestamps and packet counters tell: the sampling rate, and where samples are missing."""

import numpy as np

_EMOTIV_RATES = (128, 256)
_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048)


def _ticks(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the clock moves, how far, and after how many samples.

    Samples that arrive in one burst, or within one second of a coarse clock, share a tick.

    `times` is (n_times,). Each result is (n_ticks,), and the second is in the clock's unit.
    """
    steps = abs(np.diff(times))
    if len(steps) < 3:
        return np.empty(0, int), np.empty(0), np.empty(0, int)
    longest_usual = min(np.quantile(steps, 0.999), np.partition(steps, -3)[-3])
    at = np.r_[0, np.flatnonzero(steps > 0.05 * steps.clip(max=longest_usual).mean()) + 1]
    return at[1:], np.diff(times[at]), np.diff(at)


def _without_loss(durations: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ticks in which no sample is missing. Delays are made up for later, and losses never.

    From `_ticks`' durations and counts (n_ticks,) to a mask (n_ticks,).
    """
    pace = durations / counts
    slow, fast = pace > 1.75 * np.median(pace), pace < 0.6 * np.median(pace)
    if slow.sum() > 2 * fast.sum():
        return ~slow & (pace > 0)
    return abs(durations) <= 3 * np.quantile(durations, 0.99, method="lower")


def measured_rate(times: np.ndarray) -> float | None:
    """Samples per unit of time, gaps aside. None if the clock stands still or is far too coarse.

    `times` is (n_times,). If it is in seconds, the rate is in Hz.
    """
    _, durations, counts = _ticks(times)
    if len(durations) < 4:
        return None
    durations, counts = durations[1:], counts[1:]  # the recording began within the first tick
    whole = _without_loss(durations, counts)
    return counts[whole].sum() / durations[whole].sum() if durations[whole].sum() > 0 else None


def is_coarse(times: np.ndarray) -> bool:
    """Whether `times` (n_times,) are whole seconds, as a spreadsheet leaves them."""
    return bool((times % 1 == 0).all())


def refined(times: np.ndarray, sfreq: float) -> np.ndarray:
    """Seconds since the first sample, counting samples within each tick of a coarse clock.

    `times` and the result are (n_times,) in seconds, and `sfreq` is in Hz.
    """
    at, _, _ = _ticks(times)
    index = np.arange(len(times))
    tick = at[np.maximum(np.searchsorted(at, index, side="right") - 1, 0)] if len(at) else 0
    smooth = times[tick] + (index - tick) / sfreq
    return smooth - smooth[0]


def nominal_rate(measured: float, *, emotiv: bool) -> float:
    """The rate that the device was set to. Emotiv's clocks run up to a few percent off."""
    rates, tolerance = (_EMOTIV_RATES, 0.05) if emotiv else (_USUAL_RATES, 0.01)
    nearest = min(rates, key=lambda rate: abs(rate - measured))
    return float(nearest if abs(measured / nearest - 1) < tolerance else round(measured, 2))


def time_gaps(times: np.ndarray) -> list[int]:
    """The samples before which the clock jumps and stays ahead or behind.

    Loggers stamp samples as they arrive, in bursts. A late burst that catches up is no gap.

    `times` is (n_times,) in seconds.
    """
    if (rate := measured_rate(times)) is None:
        return []
    at, durations, counts = _ticks(times)
    excess = abs(durations - counts / rate)
    jitter = np.quantile(excess[_without_loss(durations, counts)], 0.99, method="lower")
    tolerance = max(0.75 / rate, 2 * jitter, 1.01 * is_coarse(times))
    reach = max(round(2 * rate), 1)

    def least_lag(start: int, stop: int) -> float:
        index = np.arange(start, min(stop, len(times)))
        return (times[index] - index / rate).min()

    gaps = [0]
    for n in at[excess > tolerance].tolist():
        before = least_lag(max(n - reach, gaps[-1]), n)
        if abs(least_lag(n, n + reach) - before) > tolerance:
            gaps.append(n)
    return gaps[1:]


def counter_period(counter: np.ndarray) -> int | None:
    """Emotiv's counter starts again every second, so its period is the sampling rate.

    `counter` is (n_times,). The period is in samples, or None if it is not one of Emotiv's.
    """
    wraps = counter[:-1][(counter[1:] == 0) & (counter[:-1] > 0)]
    if not len(wraps) or not _counts(counter):
        return None
    top = np.quantile(counter, 0.98)
    return next((rate for rate in _EMOTIV_RATES if 0.9 * rate < top <= rate), None)


def counter_gaps(counter: np.ndarray) -> list[int]:
    """The indices of the samples before which the packet counter (n_times,) skips."""
    if not _counts(counter):
        return []
    # Older headsets slip one more packet in after 127, numbered 128 or with the battery's level.
    last = (counter_period(counter) or np.nanmax(counter) + 1) - 1
    before, after = counter[:-1], counter[1:]
    wraps = (before >= last) & ((after == np.nanmin(counter)) | ((before == last) & (after > last)))
    return (np.flatnonzero((after - before != 1) & ~wraps) + 1).tolist()


def _counts(counter: np.ndarray) -> bool:
    """Whether `counter` (n_times,) mostly rises in steps of one."""
    return len(counter) > 1 and (np.diff(counter) == 1).mean() > 0.8
