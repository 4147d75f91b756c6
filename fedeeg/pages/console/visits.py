"""What a console's views and actions are given, and what they answer."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode

from fedeeg.errors import InputError
from fedeeg.pages.console.jobs import Job, Jobs

T = TypeVar("T")
_PATIENCE = 0.5  # seconds for which a request waits, before it shows progress instead


@dataclass(frozen=True)
class Page:
    template: str  # it extends fedeeg/pages/console/console.html.jinja
    values: Mapping[str, Any] = field(default_factory=dict)
    tab: str | None = None  # that it belongs to, if it is none itself


@dataclass(frozen=True)
class File:
    """An upload or a download. A saved report is shown, and can run nothing."""

    name: str
    content: bytes


@dataclass(frozen=True)
class Done:
    """Go to a page, and say this at its top."""

    page: str
    notice: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)  # for the audit log


@dataclass(frozen=True)
class Later:
    """An action's work, if it can take more than a moment."""

    title: str
    work: Callable[[Job], Done]


class Pending(Exception):
    def __init__(self, job: Job) -> None:
        self.job = job


def link(page: str, **fields: object) -> str:
    return f"{page or '.'}?{urlencode(fields)}" if fields else page or "."


def result_of(job: Job) -> Any:
    if not job.ended.wait(_PATIENCE):
        raise Pending(job)
    if job.problem:
        raise InputError(job.problem)
    return job.result


@dataclass(frozen=True)
class Visit:
    """The fields of an address or a form."""

    fields: Sequence[tuple[str, str | File]]
    jobs: Jobs

    def texts(self, name: str) -> list[str]:
        return [v.strip() for key, v in self.fields if key == name and isinstance(v, str)]

    def text(self, name: str) -> str:
        return next(iter(self.texts(name)), "")

    def flag(self, name: str) -> bool:
        return bool(self.text(name))

    def number(self, name: str, label: str) -> float | None:
        """None if it is blank. `label` names the field in an error."""
        if not (text := self.text(name)):
            return None
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise InputError(f"{label} must be a number, such as 3 or 0.5, and not {text[:30]!r}.")

    def uploads(self, name: str) -> list[File]:
        return [v for key, v in self.fields if key == name and isinstance(v, File) and v.name]

    def upload(self, name: str) -> File | None:
        return next(iter(self.uploads(name)), None)

    def slow(self, key: Hashable, title: str, work: Callable[[Job], T]) -> T:
        """For a view. Until the work is done, the page shows its progress instead."""
        return result_of(self.jobs.start(title, work, key))


def inside(folder: Path, name: str) -> Path:
    """The only way from a field to a path. Links that lead out of the folder are refused too."""
    # Windows would contact the host of a network path merely to resolve it.
    is_plain = "\0" not in name and not name.startswith(("/", "\\")) and not Path(name).drive
    if not (is_plain and name and (folder / name).resolve().is_relative_to(folder.resolve())):
        raise InputError(f"{name[:200]!r} is not in this console's folder. Copy it there first.")
    return folder / name
