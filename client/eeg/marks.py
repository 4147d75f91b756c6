"""Markers, breaks and bad stretches, and how a Raw's annotations hold them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import mne

BREAK = "EDGE boundary"  # MNE's own filters stop at it too
INTERPOLATED = "BAD_interpolated"
NO_CONTACT = "BAD_contact"
_BREAKS = re.compile(r"((EDGE|BAD) )?boundary|New Segment/.*")
_BAD = re.compile(r"BAD\b.*|(?i:bad_.*|bad interval.*)")


@dataclass(frozen=True, order=True)
class Mark:
    start: int  # in samples
    length: int
    label: str
    value: str = ""  # Emotiv gives a marker both
    channel: str = ""  # empty for all

    @property
    def is_break(self) -> bool:
        """A gap, a pause or a segment's edge lies just before sample `start`."""
        return bool(_BREAKS.fullmatch(self.label))

    @property
    def is_bad(self) -> bool:
        return not self.is_break and bool(_BAD.fullmatch(self.label))

    @property
    def is_event(self) -> bool:
        return not (self.is_break or self.is_bad)


def to_annotations(marks: Iterable[Mark], sfreq: float) -> mne.Annotations:
    ordered = sorted(set(marks))
    return mne.Annotations(
        onset=[mark.start / sfreq for mark in ordered],
        duration=[mark.length / sfreq for mark in ordered],
        description=[mark.label for mark in ordered],
        ch_names=[[mark.channel] if mark.channel else [] for mark in ordered],
        extras=[{"value": mark.value} if mark.value else {} for mark in ordered],
    )


def marks_of(raw: mne.io.BaseRaw) -> list[Mark]:
    found, sfreq = raw.annotations, raw.info["sfreq"]
    columns = (found.onset - raw.first_time, found.duration, found.description, found.ch_names)
    return [
        Mark(
            round(onset * sfreq),
            round(duration * sfreq),
            str(label),
            str(extras.get("value", "")),
            str(channel),
        )
        for onset, duration, label, channels, extras in zip(*columns, found.extras, strict=True)
        for channel in channels or [""]
    ]
