"""People's features in each of the paper's windows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from client.analysis.epochs import CuedRecording, cut_epochs
from client.analysis.figures import Spectrogram, own_spectrogram
from client.analysis.people import (
    Person,
    attentive,
    mean_measures,
    summarise,
    trial_measures,
    within,
)
from study.query_schema import Analysis
from study.spectrum import RT

Window = tuple[float, float]
BY_LENGTH = [(0.0, length) for length in (0.5, 1.0, 1.5, 2.0)]
BY_START = [(start, start + 0.5) for start in (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)]
WINDOWS = BY_LENGTH + BY_START[1:]  # the paper's choice is the first
MIN_TRIALS, SFREQ = 5, 256


@dataclass(frozen=True, kw_only=True)
class Member:
    subject: str
    site: str | None  # None: to be dealt to a virtual one
    measures: list[dict[str, float]]  # by window
    trials: int
    score: float | None
    spectrogram: Spectrogram | None
    groups: list[Person]  # as the site's own analysis has them


@dataclass(kw_only=True)
class Participants:
    name: str
    credit: str
    score: str  # what its people's scores are
    is_rbans: bool = False
    analysis: Analysis
    members: list[Member] = field(default_factory=list)
    left_out: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # trials, in the paper's window

    @property
    def timed(self) -> bool:
        return RT in self.analysis.summed

    @property
    def windows(self) -> list[Window]:
        """Without cues there is only a length."""
        return WINDOWS if self.analysis.trials == "events" else WINDOWS[:1]

    def values(self, names: Sequence[str]) -> np.ndarray:
        """(people, windows, names)"""
        return np.array([[[w[name] for name in names] for w in m.measures] for m in self.members])

    def add(
        self, recordings: Sequence[CuedRecording], score: float | None, site: str | None = None
    ) -> None:
        """One person, if every window keeps enough of their trials."""
        analysis, windows = self.analysis, self.windows
        kept, dropped = attentive(recordings, analysis.max_rt_sd)
        rows: list[list[np.ndarray]] = [[] for _ in windows]
        end = max(end for _, end in windows)
        for recording in kept:
            # Judged window by window, or a blink after the response would cost the early ones.
            epochs = cut_epochs(
                recording, analysis.channels, start=0, end=end, sfreq=SFREQ, reject_uv=np.inf
            )
            dropped += epochs.dropped
            for own, window in zip(rows, windows, strict=True):
                swing = np.ptp(epochs.signals[..., within(epochs, *window)], axis=2).max(axis=1)
                own.extend(trial_measures(epochs, *window)[swing <= analysis.reject_uv])
                if window == windows[0]:
                    dropped[f"over {analysis.reject_uv:g} µV"] += int(
                        (swing > analysis.reject_uv).sum()
                    )
        enough = min(map(len, rows)) >= MIN_TRIALS
        measures = [mean_measures(np.array(own)) for own in rows] if enough else []
        if not enough or (self.timed and any(np.isnan(own[RT]) for own in measures)):
            self.left_out += 1
            return
        self.dropped += dropped
        cued = analysis.trials == "events"
        member = Member(
            subject=recordings[0].subject,
            site=site,
            measures=[own | {RT: measures[0][RT]} for own in measures],
            trials=len(rows[0]),
            score=score,
            spectrogram=own_spectrogram(kept, analysis.channels, analysis.reject_uv)
            if cued
            else None,
            groups=summarise(recordings, analysis)[0],
        )
        self.members.append(member)
