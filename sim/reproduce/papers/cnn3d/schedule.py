"""How much is trained, and on which windows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from client.eeg.windows import Windows, by_subject
from sim.datasets.base import Cohort
from study.validation import Tables


@dataclass(frozen=True, kw_only=True)
class Schedule:
    seeds: int
    sfreq: float
    step: float
    epochs: int  # across subjects
    intra_epochs: int
    adaptation_epochs: int
    max_windows: int | None = None  # of each subject and class
    max_tested: int | None = None  # subjects in one held-out group. None leaves out each in turn
    grids: tuple[str, ...] = ("loso", "intra")  # the scenarios in which the other grids are trained
    has_base: bool = False  # whether the 3D CNN's base is fine-tuned too, which reads 128 Hz only

    def tables(self) -> Tables:
        """The optimiser and its decay are the schema's defaults."""
        signal = {"band": [0.5, 40.0], "reference": "average", "window": 2.0, "alignment": "none"}
        return {
            "signal": signal | {"sfreq": self.sfreq, "step": self.step},
            "federation": {"rounds": self.epochs},
            "adaptation": {"epochs": self.adaptation_epochs},
        }

    def folds(self, n_subjects: int) -> int | None:
        """Of which only the first is run. It holds about a third of the subjects, or fewer."""
        if self.max_tested is None:
            return None
        return min(max(3, math.ceil(n_subjects / self.max_tested)), n_subjects)

    def thinned(self, cohort: Cohort) -> Cohort:
        if self.max_windows is None:
            return cohort
        return replace(cohort, windows=_evenly_spaced(cohort.windows, self.max_windows))

    def describe(self, n_tested: int, n_sites: int) -> str:
        most = f", at most {self.max_windows} of each class and subject" * bool(self.max_windows)
        tested = (
            f"One group of {n_tested} subjects is tested, with the others to train on"
            if self.max_tested
            else f"Each of the {n_tested} subjects is left out in turn"
        )
        seeds = "One seed" if self.seeds == 1 else f"The mean of {self.seeds} seeds"
        return (
            f"Windows of 2 s every {self.step:g} s at {self.sfreq:g} Hz{most}. {tested}. "
            f"{self.epochs} epochs across subjects, {self.intra_epochs} within one, and "
            f"{self.adaptation_epochs} to adapt. Federated: one epoch a round at {n_sites} sites. "
            f"{seeds}, scored at the last epoch."
        ) + " The other grids are trained across subjects only." * (self.grids == ("loso",))


FULL = Schedule(seeds=10, sfreq=200.0, step=1.0, epochs=30, intra_epochs=30, adaptation_epochs=100)
# Each model takes about 50 steps or more. With fewer, batch norm's statistics have not settled,
# and the 3D CNN gives every window one class.
QUICK = Schedule(
    seeds=1,
    sfreq=100.0,
    step=2.0,
    epochs=6,
    intra_epochs=24,
    adaptation_epochs=5,
    max_windows=30,
    max_tested=8,
    grids=("loso",),
)
# The paper's folds and epochs, on a third of its samples, for one seed and one grid.
MEDIUM = replace(FULL, seeds=1, sfreq=128.0, step=2.0, grids=(), has_base=True)


def _evenly_spaced(windows: Windows, most: int) -> Windows:
    kept = []
    for rows in by_subject(windows.subjects).values():
        for label in np.unique(windows.labels[rows]):
            own = rows[windows.labels[rows] == label]
            kept.append(own[np.linspace(0, len(own) - 1, min(most, len(own))).round().astype(int)])
    return windows.take(np.sort(np.concatenate(kept)))
