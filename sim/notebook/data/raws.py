"""Each person's `mne.io.Raw`, read as the recordings in a site's folder are."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from client.dataset.duplicates import marks_of as recording_marks
from client.dataset.folder import SiteFolder
from client.dataset.listing import Listing
from client.dataset.review import Review, review_site
from client.dataset.site_file import SiteFile
from client.eeg.formats.mne_files import in_volts
from client.eeg.formats.raw.convert import to_raw
from client.eeg.formats.source import Hints, collected_warnings
from client.eeg.marks import marker_key, marks_of
from client.eeg.quality import Survey, survey
from client.eeg.window_plan import TOO_SHORT
from client.eeg.windows import concatenate, no_windows, planned_windows
from fedeeg.errors import InputError, abridge
from sim.datasets.base import Cohort
from sim.notebook.data.columns import class_key, per_subject, spelt_once
from sim.notebook.data.epochs import is_bad
from sim.notebook.data.source import Source, defaults_for, require_windows, unit_notes, unit_scale
from study.schema import Study
from study.validation import Tables

_UNIT = "MNE holds volts, so rescale it, as in raw.load_data().rescale(1e-3)."
# What a site would be told to write in its file, and what does that in MNE.
_REMEDIES = {
    r"[^.]*\[channels\] in site\.toml\.": " Rename them with raw.rename_channels.",
    r" Label it in site\.toml or the sheet\.": " Give it annotations.",
    r"Remove or ignore one of them\.": "It would leak across a split, so leave one out.",
    r"Mend the labels so that they do not overlap\.": "Name the classes in classes=[...].",
}


def raw_source(given: Mapping[Any, Any], stated: Tables) -> Source:
    raws: dict[str, mne.io.BaseRaw] = {}
    listings, scales, surveys, warnings = [], [], {}, []
    people: dict[str, set[str]] = defaultdict(set)
    for subject, number, raw in per_subject(given, mne.io.BaseRaw, "an mne.io.Raw"):
        name = f"{subject}/{number}" if number else subject
        with collected_warnings() as said:
            raws[name], surveys[name], scale = _standard(name, raw)
        warnings += [f"{name}: {_in_mne(text)}" for text in said]
        scales.append(scale)
        listings.append(Listing(file=name, subject=subject, ranges=(), hints=Hints(), named=True))
        people[subject] |= {mark.label for mark in marks_of(raws[name]) if mark.is_event}
    if not (events := sorted(set().union(*people.values()))):
        raise InputError(
            "The recordings have no annotations, whose descriptions are the classes. Add them "
            "with set_annotations. mne.annotations_from_events makes them from events."
        )
    meanings = dict(
        zip(events, spelt_once(np.array(events), stated.get("classes")).tolist(), strict=True)
    )
    wanted = stated["classes"] if isinstance(stated.get("classes"), list) else meanings.values()
    classes = {s: {meanings[e] for e in own if meanings[e] in wanted} for s, own in people.items()}
    if not any(classes.values()):
        raise InputError(f"No annotation is one of the classes. There are: {abridge(events)}.")
    used = [surveys[one.file] for one in listings if classes[str(one.subject)]]
    shared = [c for c in used[0].channels if all(c in one.channels for one in used)]
    live = [c for c in shared if any(c not in one.dead for one in used)]
    notes = unit_notes(scales)
    if "channels" not in stated.get("signal", {}):
        if not live:
            raise InputError(
                "The recordings share no sound channel. Rename them with raw.rename_channels."
            )
        if others := sorted({c for one in used for c in one.channels} - set(live)):
            notes.append(
                "WARNING: channels that some recordings lack, or that are dead in all, were left "
                f"out: {abridge(others)}."
            )
    labelled = {subject: own for subject, own in classes.items() if own}
    return Source(
        defaults=defaults_for(stated, labelled, {"channels": live}),
        subjects=people.keys(),
        load=partial(_cohort, listings, raws, events, notes, warnings),
    )


def _standard(name: str, raw: mne.io.BaseRaw) -> tuple[mne.io.BaseRaw, Survey, float]:
    """As `read_raw` would give it, with its survey and the factor that mended its unit."""
    source = in_volts(Path(name), raw)
    source.marks = [
        replace(m, label=f"BAD_{m.label}") if is_bad(m.label) and not m.is_bad else m
        for m in source.marks
    ]
    found = survey(standard := to_raw(Path(name), source, Hints()))
    if not found.channels:
        raise InputError(
            f"{name} has no channel of the type eeg with a scalp name, only "
            f"{abridge(raw.ch_names, 8)}. Use raw.set_channel_types and raw.rename_channels."
        )
    if (scale := unit_scale(name, found.typical_uv, _UNIT)) != 1:
        read = source.read
        source.read = lambda picks, start, stop: scale * read(picks, start, stop)
        found = survey(standard := to_raw(Path(name), source, Hints()))
    return standard, found, scale


def _in_mne(text: str) -> str:
    for pattern, remedy in _REMEDIES.items():
        text = re.sub(pattern, remedy, text)
    return text


def _reviews(
    listings: list[Listing], raws: Mapping[str, mne.io.BaseRaw], events: list[str], study: Study
) -> Iterator[Review]:
    classes = {class_key(name): name for name in study.classes}
    # An annotation without a duration lasts until the next, even if that one is no class.
    distinct = {marker_key(event): event for event in events}.values()
    markers = {event: classes.get(class_key(event), "") for event in distinct}
    site = SiteFolder(
        path=Path(),
        name="",
        settings=SiteFile.model_validate({"markers": markers}),
        listings=listings,
        skipped={},
        problems=[],
        warnings=[],
        depends_on=[],
    )
    return review_site(site, study, read=lambda listing: raws[listing.file])


def _cohort(
    listings: list[Listing],
    raws: Mapping[str, mne.io.BaseRaw],
    events: list[str],
    notes: list[str],
    warnings: list[str],
    study: Study,
) -> Cohort:
    parts, losses, problems, warnings = [no_windows(study)], [], [], [*warnings]
    marks: dict[str, set[str]] = defaultdict(set)
    interpolated = Counter[str]()
    for review in _reviews(listings, raws, events, study):
        problems += [_in_mne(review.problem)] if review.problem else []
        warnings += [f"{review.listing.file}: {_in_mne(text)}" for text in review.warnings]
        if review.plan and review.recording and review.survey and not problems:
            parts += planned_windows(review.recording, review.plan, study)
            losses += review.plan.losses
            interpolated.update(review.plan.channel_map.interpolated)
            marks[review.recording.subject] |= recording_marks(review.survey.fingerprints)
            if short := review.plan.dropped[TOO_SHORT]:
                warnings.append(
                    f"{review.listing.file}: Annotations {TOO_SHORT} were not used: {short}."
                )
    if problems:
        raise InputError("\n".join(problems[:10]))
    windows = concatenate(parts)
    mended = require_windows(windows, losses, interpolated, study)
    return Cohort(
        windows, notes=(*notes, *mended), warnings=tuple(warnings), marks=dict(marks), losses=losses
    )
