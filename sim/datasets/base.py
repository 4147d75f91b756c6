"""What every data set provides."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from client.dataset.sheets.patients import Patient
from client.eeg.cleaning.losses import Loss
from client.eeg.recording import Recording
from client.eeg.windows import Windows, cut_with_losses
from fedeeg.errors import InputError
from study.schema import MAX_DIAGNOSES, Level, Simulation, Study
from study.validation import Tables

K = TypeVar("K", bound=str | tuple)
VIRTUAL_SITES = "The sites are virtual: one laboratory recorded every subject."
Sites = dict[str, list[str]]


@dataclass(frozen=True)
class Cohort:
    windows: Windows
    sites: Sites | None = None  # where the data itself says who belongs together
    notes: tuple[str, ...] = ()  # about these files, for the report
    warnings: tuple[str, ...] = ()  # for the terminal only, since they name files
    patients: dict[str, Patient] = field(default_factory=dict)  # their age and sex, by subject
    marks: dict[str, set[str]] = field(default_factory=dict)  # of each one's recordings, as read
    losses: Sequence[Loss] = ()


def cut_cohort(recordings: Iterable[Recording], study: Study) -> Cohort:
    windows, losses = cut_with_losses(recordings, study)
    return Cohort(windows, losses=losses)


def renamed(losses: Iterable[Loss], prefix: str) -> list[Loss]:
    return [replace(loss, subject=prefix + loss.subject) for loss in losses]


@dataclass(frozen=True, kw_only=True)
class Dataset:
    load: Callable[[Study, Simulation], Cohort]
    defaults: Callable[[Tables], Tables]  # classes and [signal], given what the study states
    credit: str
    recordings: Callable[[Simulation], Iterable[Recording]] | None = (
        None  # if they can be re-recorded
    )
    unit: str = "subject"  # what splits keep apart
    synthetic: bool = False
    public: bool = True  # whether a saved model may list its subjects
    notes: tuple[str, ...] = ()  # what a reader of any result should know
    within_subject_notes: tuple[str, ...] = ()  # and of intra and adaptive results


def site_names(count: int) -> list[str]:
    return [f"site-{number:0{len(str(count))}}" for number in range(1, count + 1)]


def home_sites(sites: Sites) -> dict[str, str]:
    return {subject: site for site, members in sites.items() for subject in members}


def data_files(data: str) -> list[Path]:
    """The file itself, or the files up to four folders down, less what file managers leave."""
    root = Path(data)
    if not root.exists():
        raise InputError(f"{root} does not exist. Point --data at the data set's folder.")
    if root.is_file():
        return [root]
    found = (path for depth in range(5) for path in root.glob("*/" * depth + "*"))
    return sorted(p for p in found if not p.is_dir() and not is_litter(p.relative_to(root).parts))


def is_litter(parts: Iterable[str]) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in parts)


def by_name(
    paths: Iterable[Path], pattern: str, key: Callable[[re.Match[str]], K]
) -> dict[K, Path]:
    """The files whose names match in any letter case, sorted by the recording that each holds."""
    files: dict[K, Path] = {}
    for path in paths:
        match = re.fullmatch(pattern, path.name, re.IGNORECASE)
        if match and (first := files.setdefault(key(match), path)) != path:
            raise InputError(f"{first} and {path} are the same recording. Remove one.")
    return dict(sorted(files.items()))


def inferred_level(stated: Tables, classes: Collection[Collection[object]]) -> Level:
    """From each person's classes.

    A study file of format 1, or a study that chose its own alignment, may be older than levels, and
    keeps its meaning.
    """
    if stated.get("format") == 1 or "alignment" in stated.get("signal", {}):
        return "window"
    few = len({label for own in classes for label in own}) <= MAX_DIAGNOSES
    return "subject" if few and max(map(len, classes), default=0) == 1 else "window"


def required_data(simulation: Simulation, what: str) -> str:
    """For a data set that cannot be fetched and checked."""
    if simulation.data is None:
        raise InputError(f"Download {what}, and give their folder with --data.")
    return simulation.data
