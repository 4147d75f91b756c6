"""What timestamps and sample counters tell: the sampling rate, and where samples are missing."""

import numpy as np

_EMOTIV_RATES = (128, 256)
_LONGEST_CYCLE = 1024  # samples, of a counter that starts again every second or so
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
    if not len(wraps) or not _counts(counter.round()):
        return None
    top = np.quantile(counter, 0.98)
    return next((rate for rate in _EMOTIV_RATES if 0.9 * rate < top <= rate), None)


def counter_gaps(counter: np.ndarray) -> list[int]:
    """The indices of the samples before which the counter (n_times,) skips or starts anew."""
    counter = counter.round()
    if not _counts(counter):
        return []
    before, after, slack = counter[:-1], counter[1:], _resolution(counter)
    # Older headsets slip one more packet in after 127, numbered 128 or with the battery's level.
    last = (counter_period(counter) or np.nanmax(counter) + 1) - 1
    cycles = (before >= last) & (after == min(np.nanmin(counter), 1))
    if last >= _LONGEST_CYCLE and cycles.sum() < 2:
        cycles[:] = False  # an amplifier that was restarted falls from its highest count too
    battery = (before == last) & (after > last)
    with np.errstate(invalid="ignore", divide="ignore"):
        span = 2 ** np.log2(before + 1 - after).round()
        is_lowest = (span > _LONGEST_CYCLE) & ((after == 0) | (after == -span / 2))
        overflows = is_lowest & (abs(after + span - before - 1) < slack)
    return (np.flatnonzero(~(_rises(counter) | cycles | battery | overflows)) + 1).tolist()


class CounterWatch:
    """`counter_gaps` for a counter that arrives in parts."""

    def __init__(self) -> None:
        self._past = np.empty(0)

    def gaps(self, part: np.ndarray) -> list[int]:
        """Indices into the next part (n_times,). 0 means a gap between it and the last."""
        counter, known = np.r_[self._past, part], len(self._past)
        self._past = counter[-4 * _LONGEST_CYCLE :]
        return [gap - known for gap in counter_gaps(counter) if gap >= known]


def _resolution(counter: np.ndarray) -> np.ndarray:
    """Of each step of `counter` (n_times,). Past 2²⁴, single precision skips whole numbers."""
    if not (abs(counter) >= 2**24).any():
        return np.ones(len(counter) - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        single = counter.astype(np.float32)
        coarse = np.spacing(np.maximum(abs(single[:-1]), abs(single[1:])))
    is_single = single == counter
    return np.where(is_single[:-1] & is_single[1:], np.maximum(coarse, 1), 1)


def _rises(counter: np.ndarray) -> np.ndarray:
    """Which steps of `counter` (n_times,) are by one, as far as its precision tells."""
    with np.errstate(invalid="ignore"):
        return abs(np.diff(counter) - 1) < _resolution(counter)


def _counts(counter: np.ndarray) -> bool:
    """Whether `counter` (n_times,) mostly rises in steps of one."""
    return len(counter) > 1 and _rises(counter).mean() > 0.8
