"""Markers, breaks and bad stretches, and how a Raw's annotations hold them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import mne

from fedeeg.digest import digest_of
from fedeeg.text import fold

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
    former_keys: str = ""  # its `keys` before a person's name was taken out of it

    @property
    def keys(self) -> list[str]:
        """Most specific first: `label/value`, the label, `S 1` of `Stimulus/S 1`, the value."""
        names = (f"{self.label}/{self.value}", self.label, self.label.partition("/")[2], self.value)
        return self.former_keys.split() + [marker_key(name) for name in names if name.strip()]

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


@lru_cache(maxsize=4096)
def marker_key(name: str) -> str:
    """The same for `S  1` and `s1`, and for `1` and `1.0`. A digest, since it may be of a name."""
    return digest_of([re.sub(r"^(-?\d+)\.0+$", r"\1", re.sub(r"\s", "", fold(name)))])[:16]


def to_annotations(marks: Iterable[Mark], sfreq: float) -> mne.Annotations:
    ordered = sorted(set(marks))
    return mne.Annotations(
        onset=[mark.start / sfreq for mark in ordered],
        duration=[mark.length / sfreq for mark in ordered],
        description=[mark.label for mark in ordered],
        ch_names=[[mark.channel] if mark.channel else [] for mark in ordered],
        extras=[
            {key: text for key in ("value", "former_keys") if (text := getattr(mark, key))}
            for mark in ordered
        ],
    )


def marks_of(raw: mne.io.BaseRaw) -> list[Mark]:
    found, sfreq = raw.annotations, raw.info["sfreq"]
    columns = (found.onset - raw.first_time, found.duration, found.description, found.ch_names)
    return [
        Mark(
            # EEGLAB and others put a break halfway between two samples.
            round(onset * sfreq + 0.25 * bool(_BREAKS.fullmatch(label))),
            round(duration * sfreq),
            str(label),
            str(extras.get("value", "")),
            str(channel),
            str(extras.get("former_keys", "")),
        )
        for onset, duration, label, channels, extras in zip(*columns, found.extras, strict=True)
        for channel in channels or [""]
    ]
