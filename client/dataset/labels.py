"""From a site's ranges and markers to stretches of one class."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import mne

from client.dataset.listing import Listing
from client.dataset.sheets.patients import spelt_alike
from client.dataset.site_file import Marker, SiteFile, squeezed
from client.eeg.formats import bids
from client.eeg.formats.source import warn
from client.eeg.marks import Mark, marker_key, marks_of
from client.eeg.recording import Span
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold, tidy

_SLACK = 1.0  # seconds by which a typed end may pass the recording's
_JITTER = 0.1  # seconds by which neighbouring markers may overlap


def labelled_spans(
    listing: Listing, raw: mne.io.BaseRaw, settings: SiteFile, classes: Sequence[str] | None
) -> tuple[Span, ...]:
    """In order of time. Given a study's `classes`, only those, and spelt as it spells them."""
    marks = marks_of(raw)
    if listing.ranges or listing.by_list:
        spans = _from_ranges(listing, raw, marks)
    else:
        # With no study and no [markers] to say otherwise, a BIDS table's events are the classes.
        as_they_are = not settings.markers and bids.subject_of(Path(listing.file))
        own = _own_classes(marks) if as_they_are else []
        spans = _from_markers(marks, raw, settings, classes or own)
    diagnosis = listing.patient and listing.patient.diagnosis
    if diagnosis and (listing.by_list or not spans):
        spans.append(Span(0, raw.duration, diagnosis))
    translation = {squeezed(own): theirs for own, theirs in settings.classes.items()}
    spelling = {fold(name): name for name in classes or []}
    named = []
    for span in spans:
        label = tidy(translation.get(squeezed(span.label), span.label))
        named.append(
            Span(
                span.onset,
                span.duration,
                spelling.get(fold(label), label if classes else fold(label)),
            )
        )
    joined = _joined(listing.file, named)
    if classes and (foreign := sorted({span.label for span in joined} - set(classes))):
        if diagnosis and squeezed(diagnosis) not in translation:
            _require_spelling(listing.file, foreign, classes)
        warn(
            f"The study has no class {abridge(map(repr, foreign))}, so that part is not used. "
            f"If it means one of {abridge(classes)}, say so under [classes] in site.toml."
        )
    return tuple(span for span in joined if not classes or span.label in classes)


def _own_classes(marks: list[Mark]) -> list[str]:
    """A trigger that fires during a named stretch, such as a task, starts no class of its own."""
    events = [mark for mark in marks if mark.is_event]
    codes = {mark for mark in events if mark.label.lstrip("-").isdecimal() and not mark.value}
    if any(mark.length and mark not in codes for mark in events):
        events = [mark for mark in events if mark not in codes]
    return sorted({mark.label for mark in events if "/" not in mark.label})


def _require_spelling(file: str, foreign: Sequence[str], classes: Sequence[str]) -> None:
    for own, theirs in itertools.product(foreign, classes):
        if spelt_alike(own, theirs):
            raise InputError(
                f"{file} has the diagnosis {own!r}, which seems to be the study's {theirs!r}, "
                "spelt another way. Write it as the study does, or say what it means under "
                "[classes] in site.toml."
            )


def _from_ranges(listing: Listing, raw: mne.io.BaseRaw, marks: list[Mark]) -> list[Span]:
    spans = []
    for stretch in listing.ranges:
        end = raw.duration if stretch.end is None else stretch.end
        if stretch.start >= raw.duration or (
            end > raw.duration + _SLACK and not any(m.is_break for m in marks)
        ):
            raise InputError(
                f"{listing.file} lasts {raw.duration:g} s, but {stretch.label} is said to run from "
                f"{stretch.start:g} to {end:g} s. Give seconds from the start of the recording."
            )
        spans.append(Span(stretch.start, min(end, raw.duration) - stretch.start, stretch.label))
    if any(m.is_break for m in marks) and any(s.start or s.end for s in listing.ranges):
        warn("It has gaps or pauses. Its time ranges count recorded seconds, not those of a clock.")
    return spans


def _rule(mark: Mark, rules: dict[str, Marker]) -> Marker | None:
    return next((rules[key] for key in mark.keys if key in rules), None)


def _from_markers(
    marks: list[Mark], raw: mne.io.BaseRaw, settings: SiteFile, classes: Sequence[str]
) -> list[Span]:
    sfreq = raw.info["sfreq"]
    own_names = {
        name: Marker.model_validate({"class": name}) for name in (*classes, *settings.classes)
    }
    rules = {marker_key(name): rule for name, rule in (own_names | settings.markers).items()}
    ruled = [(m, rule) for m in sorted(marks) if m.is_event and (rule := _rule(m, rules))]
    breaks = [mark.start / sfreq for mark in marks if mark.is_break]
    spans, following, latest = [], raw.duration, raw.duration
    for mark, rule in reversed(ruled):
        onset = mark.start / sfreq
        following, latest = (latest if onset < latest else following), onset
        start = max(onset + rule.delay, 0)
        if rule.seconds is not None:
            # Time went on during a break, so what follows it may no longer be this class.
            end = min(
                onset + rule.delay + rule.seconds, raw.duration, *(b for b in breaks if b > onset)
            )
            start = max([start, *(b for b in breaks if b <= onset)])
        else:
            end = onset + mark.length / sfreq if mark.length else following
        if rule.label and end > start:
            spans.append(Span(start, end - start, rule.label))
    return spans


def _joined(file: str, spans: list[Span]) -> list[Span]:
    """Overlapping spans of one class become one, so that no window is counted twice."""
    joined: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.onset, span.duration)):
        end = span.onset + span.duration
        last = joined[-1] if joined else Span(0, 0, "")
        last_end = last.onset + last.duration
        if span.onset >= last_end - 1e-9:
            joined.append(span)
        elif span.label == last.label:
            joined[-1] = Span(last.onset, max(end, last_end) - last.onset, last.label)
        elif last_end - span.onset <= _JITTER and end > last_end:
            joined.append(Span(last_end, end - last_end, span.label))
        else:
            raise InputError(
                f"{file} is labelled both {last.label} and {span.label} from {span.onset:g} to "
                f"{min(end, last_end):g} s. Mend the labels so that they do not overlap."
            )
    return joined
