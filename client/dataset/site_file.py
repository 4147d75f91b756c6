"""site.toml: what a site knows about its recordings."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from client.eeg.channels import electrode, other_kind, volts_per
from client.eeg.formats.source import MAX_SFREQ
from fedeeg.errors import in_file
from fedeeg.text import fold
from study.file import read_toml
from study.schema import Table
from study.validation import validate

FORMAT = 1
FILE_NAME = "site.toml"
_HINTS = {
    ("recordings", "list_type"): "Write [[recordings]], in double brackets.",
    ("ignore", "list_type"): 'Write ignore = ["old"].',
    ("replaces", "list_type"): 'Write replaces = ["class"].',
    ("ranges", "list_type"): "Write ranges = [{ … }].",
}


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


def _numbered(channels: Any) -> Any:
    """A list names the channels 1, 2, 3 and so on."""
    is_list = isinstance(channels, list)
    return {str(n): name for n, name in enumerate(channels, 1)} if is_list else channels


Channels = Annotated[dict[str, str], BeforeValidator(_numbered), AfterValidator(_placed)]
Text = Annotated[str, BeforeValidator(_text), Field(pattern=r"\S", max_length=1000)]
Key = Literal["subject", "class", "sfreq", "unit", "variable", "channels"]  # ranges are a class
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
    variable: Text | None = None  # of a MATLAB file
    channels: Channels = Field(default_factory=dict)
    replaces: list[Key] = Field(default_factory=list)  # what other entries no longer say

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
    diagnosis: Text | None = None  # the sheet's column that holds it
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


def check_site_file(tables: dict[str, Any]) -> SiteFile:
    return validate(SiteFile, tables, what="site file", hints=_HINTS)


def read_site_file(path: Path) -> SiteFile:
    tables = read_toml(path, what="site", newest=FORMAT)
    with in_file(path):
        return check_site_file(tables)
