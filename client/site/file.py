"""site.toml: what a site knows about its recordings."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from client.eeg.channels import electrode, other_kind, volts_per
from client.eeg.formats.source import MAX_SFREQ
from models.errors import InputError, suggest
from study.file import read_toml
from study.schema import Table
from study.text import fold

FORMAT = 1
FILE_NAME = "site.toml"


def _text(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError('write it in quotes, as in "007", so that it stays text')
    return value


def _placed(channels: dict[str, str]) -> dict[str, str]:
    for old, new in channels.items():
        if new and not electrode(new) and other_kind(new) == "misc":
            raise ValueError(
                f"{old!r} is mapped to {new!r}, which is no 10-5 electrode. "
                'Write one, or "EOG", "ECG", "EMG", or "" to leave the channel out'
            )
    return channels


Channels = Annotated[dict[str, str], AfterValidator(_placed)]
Text = Annotated[str, BeforeValidator(_text), Field(pattern=r"\S", max_length=1000)]
Seconds = Annotated[float, Field(ge=0, le=1e7)]


class Range(Table):
    start: Seconds = 0
    end: Seconds | None = None
    label: Text = Field(alias="class")

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError(
                f"the end, {self.end:g} s, must come after the start, {self.start:g} s"
            )
        return self


class Marker(Table):
    label: Annotated[str, BeforeValidator(_text)] = Field(alias="class")  # empty: only ends a class
    delay: Annotated[float, Field(ge=-1e7, le=1e7)] = 0
    seconds: Annotated[float, Field(gt=0, le=1e7)] | None = None


class Entry(Table):
    file: Text  # a path, or a pattern with *
    subject: Text | None = None
    label: Text | None = Field(default=None, alias="class")
    ranges: list[Range] = Field(default_factory=list)
    sfreq: Annotated[float, Field(ge=1, le=MAX_SFREQ)] | None = None
    unit: Text | None = None
    channels: Channels = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.label and self.ranges:
            raise ValueError("give either a class for the whole file or ranges, not both")
        if self.unit and not volts_per(self.unit):
            raise ValueError(f"the unit {self.unit!r} must be V, mV, uV or nV")
        return self


def _short_marker(value: Any) -> Any:
    return value if isinstance(value, dict) else {"class": value}


class SiteFile(Table):
    format: Literal[1] = 1
    name: Annotated[Text, Field(max_length=100)] | None = None
    sheet: Text | None = None
    ignore: list[Text] = Field(default_factory=list)
    channels: Channels = Field(default_factory=dict)
    markers: dict[str, Annotated[Marker, BeforeValidator(_short_marker)]] = Field(
        default_factory=dict
    )
    classes: dict[str, Text] = Field(default_factory=dict)
    recordings: list[Entry] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for table in ("channels", "markers", "classes"):
            keys = [squeezed(key) for key in getattr(self, table)]
            if twice := [key for key in getattr(self, table) if keys.count(squeezed(key)) > 1]:
                raise ValueError(f"[{table}] has both {twice[0]!r} and {twice[1]!r}. Keep one")
        return self


def squeezed(name: str) -> str:
    """BrainVision's `S  1` and a typed `s1` are the same marker."""
    return re.sub(r"\s", "", fold(name))


def read_site_file(path: Path) -> SiteFile:
    try:
        return SiteFile.model_validate(read_toml(path, what="site", newest=FORMAT))
    except ValidationError as error:
        problems = (_explain(dict(detail)) for detail in error.errors())
        raise InputError(f"In {path}: " + "\n".join(problems)) from error


def _explain(detail: dict[str, Any]) -> str:
    place = detail["loc"]
    key = "".join(f" no. {p + 1}" if isinstance(p, int) else f", {p}" for p in place).removeprefix(
        ", "
    )
    if detail["type"] == "extra_forbidden":
        if len(place) > 1 and place[-1] in SiteFile.model_fields:
            return f"Unknown key {key}. It belongs at the top of the file, above every table."
        table = {1: SiteFile, 3: Marker if place[0] == "markers" else Entry}.get(len(place), Range)
        keys = [field.alias or name for name, field in table.model_fields.items()]
        return f"Unknown key {key}. {suggest(place[-1], keys)}"
    reason = detail["ctx"]["error"] if detail["type"] == "value_error" else detail["msg"]
    if detail["type"] == "list_type":
        examples = {
            "recordings": "[[recordings]], in double brackets",
            "ignore": 'ignore = ["old"]',
        }
        reason = f"it must be a list. Write {examples.get(place[-1], 'ranges = [{ … }]')}"
    reason = "it is empty" if detail["type"] == "string_pattern_mismatch" else reason
    return f"{key}: {reason}." if key else f"{reason}."
