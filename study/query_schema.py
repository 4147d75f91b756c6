"""A query: an analysis whose sums the sites are asked for. Stored ones rely on these defaults."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from fedeeg.errors import InputError, in_file, suggest
from fedeeg.text import fold, tidy
from models.montage import electrode_key
from study import schema
from study.file import read_toml
from study.schema import Study, Table
from study.spectrum import BANDS, FEATURES, MEASURES
from study.validation import Tables, validate, with_choices

FORMAT = 1
MAX_CHANNELS, MAX_GROUPS = 32, 8
# Of the RBANS attention index, whose mean is 100 and SD 15. Under 90 is poor, and is left out.
RBANS = {"average": [90.0, 110.0], "high": [110.0, 161.0]}


def _plain(name: str) -> str:
    """A site's people read these names when they decide, so none may hide or move text."""
    if not name.isprintable() or not tidy(name):
        raise ValueError("it must be visible text on one line")
    return name


def _measure(name: Any) -> Any:
    if not (known := {fold(m): m for m in MEASURES}.get(fold(str(name)))):
        raise ValueError(f"{name!r:.40} is unknown. {suggest(str(name), MEASURES)}")
    return known


def _rising(pair: list[float]) -> list[float]:
    if not pair[0] < pair[1]:
        raise ValueError("the second number must be the larger")
    return pair


def _stretch(pair: list[float]) -> list[float]:
    if not (pair[0] >= -5 and pair[0] + 0.0999 <= pair[1] <= 10):
        raise ValueError("give a start and an end in seconds, from -5 to 10 and at least 0.1 apart")
    return pair


Label = Annotated[str, Field(max_length=100), AfterValidator(_plain)]
Measures = Annotated[list[Annotated[str, BeforeValidator(_measure)]], Field(max_length=16)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Stretch = Annotated[Pair, AfterValidator(_stretch)]


class Analysis(Table):
    #: Up to 32 electrodes. Every recording with one of the conditions must have them.
    channels: Annotated[list[Label], Field(min_length=1, max_length=MAX_CHANNELS)]
    #: Up to 8 events or classes. They are the groups that are compared, unless there is a `score`.
    conditions: Annotated[list[Label], Field(min_length=1, max_length=MAX_GROUPS)]
    #: Whether the conditions are markers of trials, or classes. Classes are cut into windows and
    #: have no ERPs.
    trials: Literal["events", "classes"] = "events"
    #: The start and end of the band power, in seconds after a trial's onset.
    window: Stretch = Field(default=[0.0, 0.5])
    #: Whether to ask for event-related potentials (ERPs).
    erp: bool = True
    #: The start and end of an ERP, in seconds after a trial's onset.
    epoch: Stretch = Field(default=[-0.2, 0.8])
    #: The common rate in Hz. Recordings need at least 100 Hz.
    sfreq: Annotated[float, Field(ge=100, le=512)] = 128.0
    #: A trial that swings by more microvolts is dropped.
    reject_uv: Annotated[float, Field(gt=0, le=10**6)] = 150.0
    #: A trial is dropped if its reaction time is more standard deviations from the person's mean.
    #: The default is the paper's rule, and drops about a quarter.
    max_rt_sd: Annotated[float, Field(gt=0, le=1000)] = 1.0
    #: The fewest trials that a person needs in a group.
    min_trials: Annotated[int, Field(ge=1, le=10**6)] = 3
    #: What to average. The bands are `delta` (0.5–4 Hz), `theta` (4–8), `alpha` (8–12), `beta`
    #: (12–30) and `gamma` (30–45), in µV². `RDP`, `RTP`, `RAP`, `RBP` and `RGP` are their shares.
    #: `TBR`, `TGR`, `ABR` and `AGR` divide theta or alpha by beta or gamma, and `TBAR` is theta /
    #: (alpha + beta). `RT` is the reaction time in seconds, and leaves out people without
    #: responses.
    measures: Measures = Field(default=[*BANDS, *FEATURES])
    #: The measures from which a linear discriminant is to tell the groups apart.
    lda: Measures = Field(default=[])
    #: A column of numbers in `participants.tsv`, by which people are grouped.
    score: Label | None = None
    #: Each group's lowest score, and the first score above it. The default is the RBANS attention
    #: index's bands.
    score_bands: Annotated[
        dict[Label, Annotated[Pair, AfterValidator(_rising)]],
        Field(min_length=1, max_length=MAX_GROUPS),
    ] = RBANS

    @property
    def groups(self) -> list[str]:
        """What is compared. A person is in one band of a score, but can be in every condition."""
        by_score = sorted(self.score_bands, key=self.score_bands.__getitem__)
        return by_score if self.score else self.conditions

    @property
    def summed(self) -> list[str]:
        return [name for name in MEASURES if name in self.measures or name in self.lda]

    @property
    def erp_times(self) -> np.ndarray:
        """Empty without ERPs: windows cut from a class have no onset to average around."""
        start, end = self.epoch if self.erp and self.trials == "events" else (0, 0)
        return np.arange(round(start * self.sfreq), round(end * self.sfreq)) / self.sfreq

    def band_of(self, score: float) -> str | None:
        return next((n for n, (low, end) in self.score_bands.items() if low <= score < end), None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, names in (
            ("channels", [electrode_key(name) for name in self.channels]),
            ("conditions", [fold(name).replace(" ", "") for name in self.conditions]),
            ("lda", self.lda),
        ):
            if len(set(names)) < len(names):
                raise ValueError(f"{key} lists a name twice")
        if any(a[1] > b[0] for a, b in itertools.pairwise(sorted(self.score_bands.values()))):
            raise ValueError("score_bands overlap")
        if self.score_bands != RBANS and not self.score:
            raise ValueError("score_bands needs score, the column that they divide")
        if self.lda and len(self.groups) < 2:
            raise ValueError("lda needs two conditions or score bands to tell apart")
        if "RT" in self.summed and self.trials == "classes":
            raise ValueError('RT needs trials = "events"')
        return self


class Masking(Table):
    rounds: ClassVar[int] = 1  # a site answers once
    #: Masks each site's sums, so that the coordinator sees only their total.
    secure_aggregation: bool = False
    #: The fewest sites in a masked total.
    min_group: Annotated[int, Field(ge=2, le=128)] = 3


class Budget(Table):
    #: What is protected.
    unit: Literal["subject"] = "subject"
    #: The limit on what the whole answer reveals of one person. It is charged to the site's ledger.
    #: Powers are clipped to 0.1–1,000 µV², shares to 0.01–1, ratios to 0.03–100 and `RT` to 0.1–4
    #: s. Counts, measures, ERPs and the discriminant's products then share one Gaussian mechanism
    #: equally.
    epsilon: Annotated[float, Field(ge=0.01, le=10_000)]
    #: The chance that the limit fails.
    delta: Annotated[float, Field(ge=1e-12, le=0.01)] = 1e-5
    #: A person's ERP is scaled down to this root mean square in µV, if it is larger.
    erp_uv: Annotated[float, Field(ge=0.1, le=1000)] = 5.0


class Query(Table):
    """It shares with a study what approvals, policies and ledgers need."""

    #: The version of this format.
    format: Literal[1] = 1
    #: Another number makes the same question a new query.
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    analysis: Analysis
    federation: Masking = Masking()
    privacy: Budget | None = None

    def shared_json(self) -> str:
        return json.dumps(self.model_dump(exclude_defaults=True), sort_keys=True)

    @property
    def hash(self) -> str:
        return hashlib.sha256(self.shared_json().encode()).hexdigest()


Proposal = Study | Query  # what a site can be asked to approve


def kind_of(proposal: Proposal) -> str:
    return "Query" if isinstance(proposal, Query) else "Study"


def is_query(path: Path) -> bool:
    return "analysis" in read_toml(path, what="study or query", newest=max(FORMAT, schema.FORMAT))


def read_query(path: Path) -> Query:
    tables = read_toml(path, what="query", newest=FORMAT)
    if "analysis" not in tables:
        raise InputError(f"{path} is no query: it has no [analysis] table.")
    with in_file(path):
        return validate_query(with_choices(Query, tables))


def validate_query(tables: Tables) -> Query:
    return validate(Query, tables, what="query")
