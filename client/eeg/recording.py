"""A recording with its labels."""

from dataclasses import dataclass

import mne


@dataclass(frozen=True)
class Span:
    """A stretch of one class, in seconds from the recording's first sample."""

    onset: float
    duration: float
    label: str


@dataclass(frozen=True, kw_only=True)
class Recording:
    name: str
    subject: str
    raw: mne.io.BaseRaw
    spans: tuple[Span, ...]
