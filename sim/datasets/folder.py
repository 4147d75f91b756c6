"""The user's own site folders, read exactly as each site would read its own."""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from client.dataset.cache import SiteData, site_contents, site_data
from client.dataset.diagnoses import controls_first
from client.dataset.discovery import sort_files, walk
from client.dataset.duplicates import Seen
from client.dataset.folder import SiteFolder, is_site, open_folder
from client.dataset.sheets.patients import misspelt
from client.eeg.windows import concatenate, require_classes
from fedeeg.disk_array import loaded_if_small
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold
from models.bases import open_base
from sim.datasets.base import Cohort, Dataset, inferred_level, is_litter, renamed
from study.schema import Simulation, Study
from study.validation import Tables

_SHOWN_WARNINGS = 12


def open_sites(data: object) -> list[SiteFolder]:
    """The folder itself if it is a site, or else each folder in it that holds recordings."""
    if not isinstance(data, str) or not Path(data).is_dir():
        given = f"{data} is no folder. " if data else ""
        raise InputError(f"{given}Point --data at a site's folder, or at a folder of such folders.")
    root = Path(data)
    if is_site(root):
        return [open_folder(root)]
    folders = sorted(
        path for path in root.iterdir() if path.is_dir() and not is_litter([path.name])
    )
    sites = [open_folder(folder) for folder in folders if is_site(folder)]
    # A run's own folder may lie here too.
    others = (f for f in folders if not is_site(f) and not any(f.glob("**/folds")))
    if unprepared := next((f for f in others if sort_files(walk(f))[0]), None) if sites else root:
        raise InputError(
            f"{unprepared} has no site.toml. For each site's folder, draft one with: "
            "fedeeg-site init FOLDER"
        )
    for name, count in Counter(site.name for site in sites).items():
        if count > 1:
            raise InputError(
                f"Two sites in {root} are named {name!r}. Change one in its site.toml."
            )
    return sites


def defaults(stated: Tables) -> Tables:
    """Unless the study names them: its level, every class in use, and the channels in all files."""
    sites = open_sites(stated["simulation"].get("data"))
    tables: Tables = {"simulation": {"sites": len(sites)}} if len(sites) > 1 else {}
    start = stated.get("model", {}).get("start_from")
    has_channels = "channels" in stated.get("signal", {}) or (
        isinstance(start, str) and open_base(start).model
    )
    if "classes" in stated and has_channels and "level" in stated:
        return tables
    people: dict[tuple[str, str], set[str]] = defaultdict(set)
    montages, problems = [], [problem for site in sites for problem in site.problems]
    for site in sites:
        problems += (contents := site_contents(site))["problems"]
        for recording in contents["recordings"]:
            people[site.name, recording["subject"]].update(recording["classes"])
            if recording["classes"] or "classes" in stated:
                montages.append(recording["channels"])
    listed = any(listing.by_list for site in sites for listing in site.listings)
    tables["level"] = "subject" if listed else inferred_level(stated, people.values())
    if "classes" in stated and has_channels:
        return tables
    classes = sorted(set().union(*people.values()))
    if stated.get("level", tables["level"]) == "subject" and "classes" not in stated:
        classes = controls_first(classes)
        declared = {
            fold(c) for site in sites if site.settings for c in site.settings.classes.values()
        }
        problems += misspelt(c for c in classes if c not in declared) if not problems else []
    shared = [name for name in (montages or [[]])[0] if all(name in other for other in montages)]
    if len(classes) < 2 and "classes" not in stated:
        problems.append("The sites label fewer than two classes. Add labels in each site.toml.")
    elif len(shared) < 2 and not has_channels:
        problems.append(
            "The recordings share fewer than two channels. List signal.channels in a study."
        )
    if problems:
        raise InputError("The sites are not ready:" + "".join(f"\n- {text}" for text in problems))
    return tables | {"classes": classes, "signal": {"channels": shared}}


def load(study: Study, simulation: Simulation) -> Cohort:
    folders = open_sites(simulation.data)
    real = len(folders) > 1
    if real and isinstance(simulation.sites, int) and simulation.sites != len(folders):
        raise InputError(f"{simulation.data} holds {len(folders)} sites. Leave out --sites.")
    data = {site.name: site_data(site, study) for site in folders}
    _require_distinct(data)
    # Two sites may each have their own subject 007.
    windows = {
        name: replace(
            own.stored,
            subjects=np.strings.add(f"{name}/" * real, own.stored.subjects),
            recordings=np.strings.add(f"{name}/", own.stored.recordings),
        )
        for name, own in data.items()
    }
    together = concatenate(list(windows.values())) if real else next(iter(windows.values()))
    together = replace(together, signals=loaded_if_small(together.signals))
    require_classes(np.unique(together.labels).tolist(), study)
    sites = {name: np.unique(own.subjects).tolist() for name, own in windows.items()}
    warnings = [
        f"{name}/{file}: {text}" for name, own in data.items() for file, text in own.warnings
    ]
    if not is_site(root := Path(str(simulation.data))):
        loose = sort_files([path.name for path in sorted(root.iterdir()) if path.is_file()])[0]
        warnings[:0] = [f"{file}: Not read. It lies in no site's folder." for file in loose]
    if len(warnings) > _SHOWN_WARNINGS:
        more = len(warnings) - _SHOWN_WARNINGS
        warnings[_SHOWN_WARNINGS:] = [f"There are {more} more. fedeeg-site inspect shows them all."]
    virtual = ["The sites are virtual: one folder's subjects were divided among them."] * (not real)
    return Cohort(
        together,
        sites if real and isinstance(simulation.sites, int) else None,
        notes=(*virtual, *(note for name, own in data.items() for note in _notes(name, own))),
        warnings=tuple(warnings),
        losses=[x for name, own in data.items() for x in renamed(own.losses, f"{name}/" * real)],
        marks={
            f"{name}/" * real + subject: marks
            for name, own in data.items()
            for subject, marks in own.marks.items()
        },
        patients={
            f"{site.name}/" * real + subject: patient
            for site in folders
            for subject, patient in site.patients.items()
        },
    )


def _require_distinct(data: dict[str, SiteData]) -> None:
    seen = Seen()
    for site, own in data.items():
        for file, channels in own.fingerprints.items():
            if twin := seen.twin(f"{site}/{file}", channels):
                raise InputError(
                    f"{site}/{file} is the same recording as {twin}, so one person would be on "
                    "both sides of a split. Remove or ignore one of them."
                )


def _notes(site: str, data: SiteData) -> list[str]:
    notes = []
    if data.dropped:
        reasons = abridge(f"{count:,} {reason}" for reason, count in data.dropped.items())
        notes.append(f"{site} kept {len(data.stored):,} windows, and dropped {reasons}.")
    if data.interpolated:
        counts = abridge(f"{channel} in {count}" for channel, count in data.interpolated.items())
        notes.append(f"{site} interpolated {counts} of its {len(data.fingerprints)} recordings.")
    return notes


FOLDER = Dataset(
    load=load,
    defaults=defaults,
    credit="The sites' own recordings.",
    public=False,
    notes=(
        "People are told apart by their ids. One person under two ids could be both trained on and "
        "tested, which would flatter the result.",
    ),
    within_subject_notes=(
        "Where a subject's classes are separate recordings or long blocks, a model that has seen "
        "their labels can recognise the recording instead of the class. Recordings count in the "
        "order of their names.",
    ),
)
