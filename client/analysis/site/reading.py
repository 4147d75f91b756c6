"""A site's recordings with their trials, one person at a time."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne

from client.analysis.epochs import CuedRecording, require_signal
from client.analysis.people import Person, summarise
from client.analysis.trials import Trial, read_trials
from client.dataset.duplicates import Excerpt, Seen, excerpt
from client.dataset.folder import SiteFolder
from client.dataset.labels import labelled_spans
from client.dataset.listing import Listing
from client.dataset.review import UNLABELLED
from client.dataset.sheets.ids import subject_key
from client.dataset.sheets.participants import read_scores
from client.dataset.site_file import SiteFile, squeezed
from client.eeg.formats.bids import sidecar
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import NotARecording, collected_warnings
from client.eeg.marks import Mark, marker_key, marks_of
from client.eeg.quality import survey
from client.eeg.recording import Span
from client.eeg.window_grid import WindowGrid
from fedeeg.errors import InputError
from study.query_schema import Analysis


@dataclass(kw_only=True)
class Findings:
    people: list[Person] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)  # trials, by reason
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # each keeps a recording out
    signals: dict[str, list[Excerpt]] = field(default_factory=dict)  # of each subject's recordings


def names_of(event: str) -> list[str]:
    """What it can be called. As with a marker, `congruent` means `word/congruent` too."""
    return Mark(0, 0, event).keys


def events_of(
    site: SiteFolder, listing: Listing, raw: mne.io.BaseRaw, wanted: Sequence[str] | None
) -> list[Trial]:
    """Those of the events table, or without one the markers. site.toml may rename either."""
    if table := sidecar(site.path / listing.file, "events"):
        events = [(trial, names_of(trial.condition)) for trial in read_trials(table)]
    else:
        marks = (mark for mark in marks_of(raw) if mark.is_event)
        events = [(Trial(m.start / raw.info["sfreq"], m.label), m.keys) for m in marks]
    settings = site.settings or SiteFile()
    classes = {squeezed(own): theirs for own, theirs in settings.classes.items()}
    markers = {
        marker_key(name): rule.label for name, rule in settings.markers.items() if rule.label
    }
    spelling, trials = {marker_key(name): name for name in wanted or ()}, []
    for trial, names in events:
        name = next((markers[own] for own in names if own in markers), trial.condition)
        name = classes.get(squeezed(name), name)
        matches = (spelling[own] for own in (marker_key(name), *names) if own in spelling)
        if condition := next(matches, None) if wanted else name:
            trials.append(replace(trial, condition=condition))
    return trials


def spans_of(
    site: SiteFolder, listing: Listing, raw: mne.io.BaseRaw, wanted: Sequence[str] | None
) -> Sequence[Span]:
    if wanted and UNLABELLED in wanted:
        return [Span(0, raw.duration, UNLABELLED)]
    return labelled_spans(listing, raw, site.settings or SiteFile(), wanted)


def _trials(
    site: SiteFolder, listing: Listing, raw: mne.io.BaseRaw, asked: Analysis
) -> list[Trial]:
    if asked.trials == "events":
        return events_of(site, listing, raw, asked.conditions)
    start, length = asked.window[0], asked.window[1] - asked.window[0]
    return [
        Trial(span.onset + n * length - start, span.label)
        for span in spans_of(site, listing, raw, asked.conditions)
        for n in range(WindowGrid(length, length).count(span.duration, slack=1e-9 * length))
    ]


def _open(site: SiteFolder, listing: Listing, analysis: Analysis) -> CuedRecording | None:
    raw = read_raw(site.path / listing.file, listing.hints)
    if not (trials := _trials(site, listing, raw, analysis)):
        return None
    if not listing.subject:
        raise InputError(
            f"{listing.file} has no subject. Give it one in site.toml or the sheet, or ignore it."
        )
    if (found := survey(raw)).unit_error and not listing.hints.unit:
        raise InputError(f"{listing.file}: {found.unit_error}")
    recording = CuedRecording(
        name=listing.file, subject=listing.subject, raw=raw, trials=trials, survey=found
    )
    require_signal(recording, found, analysis.channels)
    return recording


def _recordings(site: SiteFolder, analysis: Analysis, notes: Findings) -> Iterator[CuedRecording]:
    seen, owners = Seen(), dict[str, str]()
    for listing in sorted(site.listings, key=lambda listing: listing.subject or ""):
        recording = None
        with collected_warnings() as warnings:
            try:
                recording = _open(site, listing, analysis)
            except InputError as error:
                if listing.named or not isinstance(error, NotARecording):
                    notes.problems.append(str(error))
            except OSError as error:
                notes.problems.append(f"{error.filename or listing.file}: {error.strerror}.")
        if not (recording and recording.survey):
            continue
        notes.warnings += [f"{listing.file}: {w}" for w in warnings + recording.survey.warnings]
        owners[listing.file] = recording.subject
        if twin := seen.twin(listing.file, recording.survey.fingerprints):
            # Under another subject, one person would pass for two.
            (notes.warnings if owners[twin] == recording.subject else notes.problems).append(
                f"{listing.file} is the same recording as {twin}. Remove or ignore one of them."
            )
        else:
            yield recording


def by_person(
    site: SiteFolder, analysis: Analysis, notes: Findings
) -> Iterator[list[CuedRecording]]:
    """Adds each person to `notes`, and yields their recordings while those are open."""
    notes.problems += site.problems
    notes.warnings += site.warnings
    scores = read_scores(site.path, analysis.score) if analysis.score else {}
    found = _recordings(site, analysis, notes)
    for subject, same in itertools.groupby(found, lambda recording: recording.subject):
        own, score = list(same), scores.get(subject_key(subject))
        band = None if score is None else analysis.band_of(score)
        # Also for someone who is left out, or the time taken would tell how many are in the bands.
        people, dropped = summarise(own, analysis, band)
        if analysis.score and not band:
            why = "has no score" if score is None else "has a score in none of the bands"
            notes.warnings.append(f"{subject} {why}, and is left out.")
            continue
        notes.people += people
        notes.dropped += dropped
        if people:
            notes.signals[subject] = [excerpt(r.survey.fingerprints) for r in own if r.survey]
            yield own
        else:
            notes.warnings.append(f"{subject} has too few usable trials, and is left out.")


def analyse_site(site: SiteFolder, analysis: Analysis) -> Findings:
    findings = Findings()
    for _ in by_person(site, analysis, findings):
        pass
    return findings


def named_by_file(site: SiteFolder) -> SiteFolder:
    """Before there is a site.toml, each file counts as a person. No query is answered so."""
    if site.settings:
        return site
    listings = [
        replace(one, subject=one.subject or str(Path(one.file).with_suffix("")).split("_eeg")[0])
        for one in site.listings
    ]
    unnamed = any(not one.subject for one in site.listings)
    note = "With no site.toml, each file counts as one person. fedeeg-site init drafts one."
    return replace(site, listings=listings, warnings=site.warnings + [note] * unnamed)
