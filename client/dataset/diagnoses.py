"""Giving each recording the diagnosis of its person, from the site's patient list."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from client.dataset.listing import Listing
from client.dataset.sheets.ids import match_ids, subject_key
from client.dataset.sheets.labels import read_sheet
from client.dataset.sheets.patients import HEALTHY, Patient, misspelt, read_patients
from client.dataset.site_file import Entry, SiteFile, squeezed
from client.eeg.formats.copies import without_ending
from client.eeg.formats.source import warn
from client.eeg.formats.table import NoHeadings
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold

_CONTROLS = HEALTHY | {"td", "typical", "no", "negative", "non", "none", "0", "false", "c", "cn"}


def read_either(path: Path, settings: SiteFile) -> tuple[list[tuple[str, Entry]], list[Patient]]:
    """The entries of a sheet that has a row for each file, and the people of a patient list."""
    try:
        entries = read_sheet(path)
    except NoHeadings:
        entries = []
    is_labelled = settings.markers or any(entry.label or entry.ranges for _, entry in entries)
    if entries and is_labelled and not settings.diagnosis:
        return entries, []
    try:
        return entries, read_patients(path, settings.diagnosis)
    except NoHeadings:
        if entries and not settings.diagnosis:
            return entries, []
        diagnosis = repr(settings.diagnosis) if settings.diagnosis else "Diagnosis or Group"
        raise NoHeadings(
            f"{path} has no row of headings with file, nor one with Patient ID and {diagnosis}. "
            "Give its columns those headings, in a row above the others."
        ) from None
    except InputError as error:
        if not entries or settings.diagnosis:
            raise
        warn(f"Its diagnoses are not used. {error}")  # markers may label these files
        return entries, []


def diagnosed(
    listings: Sequence[Listing], patients: Sequence[Patient], settings: SiteFile, *, by_file: bool
) -> tuple[list[Listing], list[str]]:
    """The listings with their people, and the problems. Those without a partner are warned of.

    In a sheet `by_file`, a diagnosis labels only the recordings that nothing else labels.
    """
    names = {one.file: one.subject or without_ending(one.file) for one in listings}
    ids, problems = match_ids(names, [patient.id for patient in patients])
    by_id, found = {patient.id: patient for patient in patients}, []
    for listing in listings:
        patient = by_id.get(ids.get(listing.file, ""))
        if patient and subject_key(listing.subject or "") != subject_key(patient.id):
            listing = replace(listing, subject=patient.id)
        found.append(replace(listing, patient=patient, by_list=not by_file))
    recorded = set(ids.values())
    for what, missing in {
        "These people in the patient list have no file": [
            p.id for p in patients if p.id not in recorded
        ],
        "These people have no diagnosis, so they are not used": [
            p.id for p in patients if not p.diagnosis
        ],
        "These files are of nobody in the patient list, so they are not used": [
            f for f in names if f not in ids
        ],
    }.items():
        if missing:
            warn(f"{what}: {abridge(missing, 100)}.")
    declared = set(map(squeezed, settings.classes))
    spelt = [p.diagnosis for p in patients if p.diagnosis and squeezed(p.diagnosis) not in declared]
    return found, problems + misspelt(spelt)


def controls_first(classes: Iterable[str]) -> list[str]:
    """Sorted so that of two classes the second, which sensitivity is about, is the condition."""
    return sorted(classes, key=lambda name: (not _is_control(name), name))


def _is_control(name: str) -> bool:
    return not _CONTROLS.isdisjoint(fold(name).replace("-", " ").split())


def two_diagnoses(classes: Mapping[str, Sequence[str]]) -> list[str]:
    """A problem for each subject who has more than one class."""
    return [
        f'{subject} has two diagnoses, {" and ".join(own)}. Keep one, or set level = "window" if '
        "the class changes within a person."
        for subject, own in classes.items()
        if len(own) > 1
    ]
