"""A site's folder, with what site.toml and the sheet say about each recording in it."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from client.dataset.diagnoses import diagnosed, read_either
from client.dataset.discovery import Finder, is_bids, is_ignored, sort_files, walk
from client.dataset.listing import Listing
from client.dataset.sheets.ids import lookalikes
from client.dataset.sheets.patients import Patient
from client.dataset.site_file import FILE_NAME, Entry, Key, Range, SiteFile, read_site_file
from client.dataset.subjects.check import subject_warnings
from client.eeg.formats import bids
from client.eeg.formats.copies import find_copy, original_name, without_ending
from client.eeg.formats.source import Hints, collected_warnings
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold, tidy


@dataclass(frozen=True, kw_only=True)
class SiteFolder:
    path: Path
    name: str
    settings: SiteFile | None  # None before `init`
    listings: list[Listing]
    skipped: dict[str, str]  # files that are not read, and why
    problems: list[str]
    warnings: list[str]
    depends_on: list[Path]
    # For each file that is not ignored, the entries and the sheet's rows that cover it.
    entries: dict[str, list[Entry]] = field(default_factory=dict)

    @property
    def patients(self) -> dict[str, Patient]:
        """Those of the patient list who have a recording, by subject."""
        return {x.subject: x.patient for x in self.listings if x.subject and x.patient}


def is_site(folder: Path) -> bool:
    return (folder / FILE_NAME).is_file() or is_bids(folder)


def read_settings(folder: Path) -> SiteFile:
    return read_site_file(folder / FILE_NAME) if (folder / FILE_NAME).exists() else SiteFile()


def open_folder(path: Path, settings: SiteFile | None = None) -> SiteFolder:
    """Reads no recording. A fault in site.toml or the sheet is raised; one in a file is listed.

    `settings` stand in for site.toml.
    """
    if not path.is_dir():
        raise InputError(f"There is no folder at {path}.")
    is_described = settings is not None or is_site(path)
    settings = settings or read_settings(path)
    sheet = path / settings.sheet.replace("\\", "/") if settings.sheet else None
    entries = [
        (f"{path / FILE_NAME}, recordings no. {n}", e) for n, e in enumerate(settings.recordings, 1)
    ]
    with collected_warnings() as warnings:
        sheet = sheet and (find_copy(sheet, sheet.name) or sheet)
        rows, patients = read_either(sheet, settings) if sheet else ([], [])
    everything = walk(path)
    recordings, others = sort_files(
        [f for f in everything if not (sheet and _same(path / f, sheet))]
    )
    ignored = [
        file for file in recordings if any(is_ignored(file, pattern) for pattern in settings.ignore)
    ]
    kept = sorted(set(recordings) - set(ignored))
    finder, kept_finder = Finder(recordings), Finder(kept)

    problems, said = [], defaultdict(list)
    for place, entry in entries + rows:
        if entry.file in ignored:
            continue  # or a namesake in another folder would get what is said of this file
        try:
            found = kept_finder.find(entry.file, place=place) or finder.find(
                entry.file, place=place
            )
        except InputError as error:
            problems.append(str(error))
            continue
        if not found and not any(is_ignored(entry.file, pattern) for pattern in settings.ignore):
            problems.append(f"{place}: no recording in the folder is named {entry.file!r}.")
        for file in found:
            said[file].append(entry)
    listings = []
    for file in kept:
        try:
            listings.append(_listing(file, said[file], settings))
        except InputError as error:
            problems.append(str(error))
    if patients:
        with collected_warnings() as unmatched:
            by_file = bool(rows) and not settings.diagnosis
            listings, mismatches = diagnosed(listings, patients, settings, by_file=by_file)
        problems, warnings = problems + mismatches, warnings + unmatched
    return SiteFolder(
        path=path,
        name=tidy(settings.name or path.resolve().name),
        settings=settings if is_described else None,
        listings=listings,
        skipped=dict.fromkeys(ignored, "site.toml ignores it.")
        | {file: _why_unread(file) for file in others},
        problems=problems + lookalikes(x.subject for x in listings if x.subject),
        warnings=warnings
        + subject_warnings(listings)
        + [
            f"ignore names {p!r}, which is not in the folder."
            for p in settings.ignore
            if not any(is_ignored(f, p) for f in everything)
        ],
        depends_on=[path / file for file in everything] + ([sheet] if sheet else []),
        entries={file: said[file] for file in kept},
    )


def _why_unread(file: str) -> str:
    if "marker" in file.lower() or file.lower().endswith(".vmrk"):
        return "If it holds markers, name it like its recording."
    return "It is not in a format that fedeeg reads."


def _same(first: Path, second: Path) -> bool:
    return fold(first.name) == fold(second.name) and first.exists() and first.samefile(second)


def _listing(file: str, entries: list[Entry], settings: SiteFile) -> Listing:
    def saying(key: Key) -> list[Entry]:
        return [entry for entry in entries if key in entry.replaces] or entries

    def agreed(key: str, values: list[Any]) -> Any:
        distinct = list(dict.fromkeys(value for value in values if value is not None))
        if len(distinct) > 1:
            raise InputError(
                f"{file} is given more than one {key}: {abridge(map(repr, distinct))}."
            )
        return distinct[0] if distinct else None

    subject = agreed("subject", [e.subject and _filled(e.subject, file) for e in saying("subject")])
    labels, channels = saying("class"), saying("channels")
    whole = [Range.model_validate({"class": _filled(e.label, file)}) for e in labels if e.label]
    return Listing(
        file=file,
        subject=subject or bids.subject_of(Path(original_name(Path(file).name))),
        ranges=(*whole, *(stretch for entry in labels for stretch in entry.ranges)),
        hints=Hints(
            channels=settings.channels | {k: v for e in channels for k, v in e.channels.items()},
            sfreq=agreed("sfreq", [entry.sfreq for entry in saying("sfreq")]),
            unit=agreed("unit", [entry.unit for entry in saying("unit")]),
            variable=agreed("variable", [entry.variable for entry in saying("variable")]),
        ),
        named=any(not set(entry.file) & set("*?") for entry in entries),
    )


def _filled(template: str, file: str) -> str:
    path = PurePosixPath(file)
    template = re.sub(r"(?i)\{(folder|stem)\}", lambda key: key[0].lower(), template)
    if unknown := re.search(r"\{(?!folder\}|stem\})\w+\}", template):
        raise InputError(f"{file}: {unknown[0]} means nothing. Use {{folder}} or {{stem}}.")
    if "{folder}" in template and not path.parent.name:
        raise InputError(f"{file} lies in no folder of its own, so {{folder}} names nothing.")
    stem = without_ending(path.name)
    return tidy(template.replace("{folder}", path.parent.name).replace("{stem}", stem))
