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
                f"{old!r} is mapped to {new!r}, which is not a 10-5 electrode. "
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
    #: Recorded seconds from the first sample. Gaps add none.
    start: Seconds = 0
    #: Where the range ends. Without it, the range lasts to the end of the recording.
    end: Seconds | None = None
    #: The class of this range.
    label: Text = Field(alias="class")

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError(
                f"the end, {self.end:g} s, must come after the start, {self.start:g} s"
            )
        return self


class Marker(Table):
    #: The class that the marker starts. With `""`, it only ends a class. `"S 1" = "rest"` is short
    #: for `"S 1" = { class = "rest" }`.
    label: Annotated[str, BeforeValidator(_text)] = Field(alias="class")
    #: The seconds from the marker to the start of the class.
    delay: Annotated[float, Field(ge=-1e7, le=1e7)] = 0
    #: How long the class lasts, up to the next gap. Without it, the class lasts as long as the
    #: marker, or until the next listed marker if it has no length.
    seconds: Annotated[float, Field(gt=0, le=1e7)] | None = None


class Entry(Table):
    #: A path, a file's name with or without its ending, or a pattern with `*`. Entries that cover
    #: the same file add up.
    file: Text
    #: The person's id, in quotes. `{folder}` stands for the name of the file's folder, and `{stem}`
    #: for the file's name without its ending.
    subject: Text | None = None
    #: The class of the whole recording. Its markers are then not used.
    label: Text | None = Field(default=None, alias="class")
    #: The classes of parts of the recording. Its markers are then not used.
    ranges: list[Range] = Field(default_factory=list)
    #: The sampling rate in Hz of a text file or matrix that gives none, or a wrong one. Write a
    #: thousand as `1000`, since `1.000` and rates under 10 Hz are refused.
    sfreq: Annotated[float, Field(ge=1, le=MAX_SFREQ)] | None = None
    #: `V`, `mV`, `uV` or `nV`, if the file's own unit is missing or wrong.
    unit: Text | None = None
    #: Which of a MATLAB file's matrices is the recording.
    variable: Text | None = None
    #: As `[channels]`, for these files only. A list names the channels 1, 2, 3 and so on.
    channels: Channels = Field(default_factory=dict)
    #: For these keys, this entry alone counts, whatever other entries or the sheet say of the file.
    #: `class` includes `ranges`.
    replaces: list[Key] = Field(default_factory=list)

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
    #: The version of this format.
    format: Literal[1] = 1
    #: The site's name in studies and reports. Without it, the folder's name is used.
    name: Annotated[Text, Field(max_length=100)] | None = None
    #: A label sheet or a patient list, as a CSV or xlsx file.
    sheet: Text | None = None
    #: The heading of the patient list's column of diagnoses. Without it, the first of Diagnosis,
    #: Dx, Group, Class, Label, Condition and Status is used.
    diagnosis: Text | None = None
    #: Files, folders or patterns to leave out, at any depth and with or without the ending.
    #: `./a.edf` is only the one at the top.
    ignore: list[Text] = Field(default_factory=list)
    #: Gives a channel of the files its electrode, as in `1 = "Fp1"`. A channel can also be `EOG`,
    #: `ECG` or `EMG`, and `""` leaves it out. A second channel named `Cz` is `"Cz#2"`.
    channels: Channels = Field(default_factory=dict)
    #: The markers that start or end a class. Name each by its label, its value or `label/value`.
    #: Letter case and spaces do not matter, so `S1` is BrainVision's `Stimulus/S  1`. A marker that
    #: is named like a class of the study needs no line.
    markers: dict[str, Annotated[Marker, BeforeValidator(_short_marker)]] = Field(
        default_factory=dict
    )
    #: Translates your words to a study's classes, as in `"eyes closed" = "rest"`.
    classes: dict[str, Text] = Field(default_factory=dict)
    #: Who and what some recordings show, and how to read them.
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
