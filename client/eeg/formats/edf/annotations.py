"""The annotations of EDF+ and BDF+: markers, and the time at which each record starts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from client.eeg.formats.edf.header import Header
from client.eeg.formats.source import header_text, warn
from client.eeg.marks import BREAK, Mark

_SECONDS = rb" *([-+]?(?:\d{1,12}(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{1,2})?) *"
_TIMES = re.compile(_SECONDS + rb"(?:\x15(?:" + _SECONDS + rb")?)?")


@dataclass(frozen=True)
class _List:
    """A time-stamped annotation list. The one that keeps a record's time starts with no text."""

    onset: float
    duration: float
    texts: list[bytes]


def read_marks(header: Header, count: int) -> list[Mark]:
    """The markers and pauses, for a signal that has `count` samples in a record."""
    places = [signal.place for signal in header.signals if signal.is_annotations]
    if not places:
        if header.discontinuous:
            warn("The header says that it was paused, and not when. Gaps may be unseen.")
        return []
    stamps, notes, unreadable = np.full(header.n_records, np.nan), [], 0
    batches = header.records(0, header.n_records)
    for number, record in enumerate(row for batch in batches for row in batch):
        lists = [found for place in places for found in _lists(record[place].tobytes())]
        if lists and lists[0] and not any(lists[0].texts[:1]):
            stamps[number] = lists[0].onset
        unreadable += lists.count(None)
        notes += [(number, one, text) for one in lists if one for text in one.texts if text.strip()]
    if unreadable:
        warn(f"Annotations without a readable time were left out: {unreadable:,}.")
    clock = _Clock(header, _starts(header, stamps), count)
    names = {signal.name for signal in header.signals}
    marks, moved, lost = [Mark(int(first) * count, 0, BREAK) for first in clock.firsts[1:]], 0, 0
    for record, one, text in notes:
        start, is_recorded = clock.sample(one.onset, record)
        length = clock.sample(one.onset + one.duration, record)[0] - start
        in_pause = not is_recorded and 0 < start < header.n_records * count
        if in_pause and one.duration and length <= 0:
            lost += 1
            continue
        moved += in_pause
        label, _, channel = (whole := header_text(text)).partition("@@")  # MNE's, for one channel
        label, channel = (label, channel) if channel in names else (whole, "")
        marks.append(Mark(start, max(length, 0), label, channel=channel))
    if moved:
        warn(f"Markers that were set during a pause were moved to its end: {moved:,}.")
    if lost:
        warn(f"Markers that lie wholly within a pause were left out: {lost:,}.")
    return marks


def _lists(content: bytes) -> Iterator[_List | None]:
    """None stands for a list that has no time."""
    for chunk in re.findall(rb"[^\0]+", content.rstrip(b"\0 ")):
        first, *rest = chunk.removesuffix(b"\x14").split(b"\x14")
        parts = [[first]]
        for position, word in enumerate(rest, 1):
            # Nihon Kohden puts nothing between two lists. A first or last `+1` is a text, though.
            is_time = word[:1] in (b"+", b"-") and _TIMES.fullmatch(word)
            if is_time and parts[-1][1:] and position < len(rest):
                parts.append([])
            parts[-1].append(word)
        for times, *texts in parts:
            match = _TIMES.fullmatch(times)
            onset, duration = (
                float(part.replace(b",", b"."))
                for part in (match.groups(b"0") if match else [b"0"] * 2)
            )
            yield _List(onset, max(duration, 0), texts) if match else None


def _starts(header: Header, stamps: np.ndarray) -> np.ndarray:
    """Each record's start in seconds, from `stamps` (n_records,), which are NaN where missing."""
    steady = np.arange(header.n_records) * header.record_seconds
    known = np.flatnonzero(np.isfinite(stamps))
    if header.discontinuous and len(known) < header.n_records:
        warn("Some records have no time. They were taken to follow the one before, without a gap.")
    if not len(known):
        return steady
    lags = (stamps - steady)[known]
    uneven = abs(np.diff(lags)) > 1e-3
    # A file that is said to be continuous, and whose clock never agrees, has a faulty clock.
    if not header.discontinuous and uneven.sum() > max(len(uneven) / 2, 1):
        warn(
            "The records' times do not fit their length. They were ignored, so gaps may be unseen."
        )
        return steady + lags[0]
    return steady + lags[np.maximum(np.searchsorted(known, np.arange(len(steady)), "right") - 1, 0)]


class _Clock:
    """From the clock's seconds to samples, across pauses and a clock that was set back."""

    def __init__(self, header: Header, starts: np.ndarray, count: int) -> None:
        self._starts, self._count = starts, count
        self._sfreq = count / header.record_seconds
        steps = np.diff(starts)
        jumps = abs(steps - header.record_seconds) > max(0.5 / self._sfreq, 1e-3)
        self.firsts = np.r_[0, np.flatnonzero(jumps) + 1]  # the records that start a stretch
        self._resets = np.r_[0, np.flatnonzero(steps <= 0) + 1, len(starts)]
        if jumps.any() and not header.discontinuous:
            warn(
                "The header says that it has no gaps, but its records' times jump. They were used."
            )

    def sample(self, seconds: float, written_in: int) -> tuple[int, bool]:
        """The sample, or the first after a pause, and whether that moment was recorded."""
        after = int(np.searchsorted(self._resets, written_in, "right"))
        first, stop = self._resets[after - 1 : after + 1].tolist()
        starts = self._starts[first:stop]
        record = first + max(
            int(np.searchsorted(starts, seconds + 0.5 / self._sfreq, "right")) - 1, 0
        )
        offset = round((seconds - self._starts[record]) * self._sfreq)
        lowest = 0 if record else offset  # before the first sample lies outside the recording
        return record * self._count + min(
            max(offset, lowest), self._count
        ), 0 <= offset <= self._count
