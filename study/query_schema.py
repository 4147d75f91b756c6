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
    channels: Annotated[list[Label], Field(min_length=1, max_length=MAX_CHANNELS)]
    conditions: Annotated[list[Label], Field(min_length=1, max_length=MAX_GROUPS)]
    trials: Literal["events", "classes"] = "events"
    window: Stretch = Field(default=[0.0, 0.5])  # of the band power
    erp: bool = True
    epoch: Stretch = Field(default=[-0.2, 0.8])
    sfreq: Annotated[float, Field(ge=100, le=512)] = 128.0
    reject_uv: Annotated[float, Field(gt=0, le=10**6)] = 150.0
    max_rt_sd: Annotated[float, Field(gt=0, le=1000)] = 1.0
    min_trials: Annotated[int, Field(ge=1, le=10**6)] = 3
    measures: Measures = Field(default=[*BANDS, *FEATURES])
    lda: Measures = Field(default=[])
    score: Label | None = None  # a column of participants.tsv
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
    secure_aggregation: bool = False
    min_group: Annotated[int, Field(ge=2, le=128)] = 3


class Budget(Table):
    unit: Literal["subject"] = "subject"
    epsilon: Annotated[float, Field(ge=0.01, le=10_000)]
    delta: Annotated[float, Field(ge=1e-12, le=0.01)] = 1e-5
    erp_uv: Annotated[float, Field(ge=0.1, le=1000)] = 5.0  # bounds the RMS of one person's ERP


class Query(Table):
    """It shares with a study what approvals, policies and ledgers need."""

    format: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0  # only makes it a new query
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
