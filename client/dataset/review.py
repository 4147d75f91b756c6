"""Going through a site's recordings: what each holds, what it yields, and what is wrong."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import mne

from client.dataset.duplicates import Likeness, Twins
from client.dataset.folder import SiteFolder
from client.dataset.labels import labelled_spans
from client.dataset.listing import Listing
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import NotARecording, collected_warnings, warn
from client.eeg.preprocess import require_band
from client.eeg.quality import Survey, survey
from client.eeg.recording import Recording, Span
from client.eeg.window_plan import Plan, plan_windows
from fedeeg.errors import InputError, abridge
from study.schema import SIGNAL_DEFAULTS, Signal, Study

UNLABELLED = "(no label)"
Reader = Callable[[Listing], mne.io.BaseRaw]


@dataclass(kw_only=True)
class Review:
    """Filled in as far as the file allowed."""

    listing: Listing
    raw: mne.io.BaseRaw | None = None
    survey: Survey | None = None
    recording: Recording | None = None
    plan: Plan | None = None
    warnings: list[str] = field(default_factory=list)
    skipped: str | None = None  # why it is harmless to leave out
    problem: str | None = None  # why the site cannot train until it is mended or ignored
    families: Sequence[str] | None = None  # see `LazyRaw`. None if its files could not be read

    @property
    def windows(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for piece in self.plan.pieces if self.plan else ():
            counts[piece.label] += piece.n_windows
        return counts


def review_site(
    site: SiteFolder, study: Study | None, *, clean: bool = False, read: Reader | None = None
) -> Iterator[Review]:
    """One at a time.

    Without a study, windows are the default ones, on a file's own channels, and cleaned if `clean`.
    `read` gives recordings that are not files.
    """
    twins = Twins()
    for listing in site.listings:
        review = review_one(site, listing, study, clean=clean, read=read)
        if duplicate := twins.judge(listing, likeness_of(review, site)):
            review.warnings.append(duplicate.warning)
            review.problem = duplicate.problem or review.problem
            if review.plan and listing.subject:
                dropped = Counter(duplicate=review.windows.total())
                review.plan = replace(review.plan, pieces=[], losses=[], dropped=dropped)
        yield review


def review_one(
    site: SiteFolder,
    listing: Listing,
    study: Study | None,
    *,
    clean: bool = False,
    read: Reader | None = None,
) -> Review:
    """By itself, so it may still be a duplicate of another."""
    review = Review(listing=listing)
    with collected_warnings() as warnings:
        try:
            raw = read(listing) if read else read_raw(site.path / listing.file, listing.hints)
            review.raw, review.families = raw, getattr(raw, "families", ())
            _fill(review, site, study, clean)
        except NotARecording as error:
            if listing.named:
                review.problem = str(error)
            else:
                review.skipped = str(error).replace(str(site.path / listing.file), "It")
        except InputError as error:
            review.problem = str(error)
        except OSError as error:
            review.problem = f"{error.filename or listing.file}: {error.strerror}."
    review.families = review.families if review.survey else None
    review.warnings = warnings + (review.survey.warnings if review.survey else [])
    return review


def likeness_of(review: Review, site: SiteFolder) -> Likeness | None:
    """None if it is not used, so that it can be nobody's twin."""
    if not (review.survey and review.recording and (review.recording.spans or not site.settings)):
        return None
    return Likeness(
        fingerprints={name: own.tolist() for name, own in review.survey.fingerprints.items()},
        spans=[(round(span.onset), span.label) for span in review.recording.spans],
        seconds=float(review.recording.raw.duration),
    )


def _fill(review: Review, site: SiteFolder, study: Study | None, clean: bool) -> None:
    listing, file, raw = review.listing, review.listing.file, review.raw
    assert raw is not None
    found = review.survey = survey(raw)
    if not found.channels:
        raise InputError(
            f"{file} has no channel with a scalp name, only {abridge(raw.ch_names, 8)}. "
            "Name its electrodes under [channels] in site.toml."
        )
    spans: tuple[Span, ...] = (Span(0, raw.duration, UNLABELLED),)
    if site.settings:
        spans = labelled_spans(listing, raw, site.settings, study.classes if study else None)
    review.recording = Recording(name=file, subject=listing.subject or "", raw=raw, spans=spans)
    if not spans:
        if not listing.by_list:  # the site lists those together
            warn(
                "No part of it has a class, so it is not used. Label it in site.toml or the sheet."
            )
        return
    if site.settings and found.unit_error and not listing.hints.unit:
        raise InputError(f"{file}: {found.unit_error}")
    if study:
        require_band(review.recording, study.signal)
    if study or found.live:
        signal = study.signal if study else _own_signal(found, clean)
        review.plan = plan_windows(review.recording, signal, found)
        for warning in review.plan.warnings:
            warn(warning)
    if site.settings and not listing.subject:
        raise InputError(
            f"{file} has no subject. Give it one in site.toml or the sheet, or ignore it."
        )


def _own_signal(found: Survey, clean: bool) -> Signal:
    own = {"channels": found.live, "reference": "none", "clean": clean}
    return Signal.model_validate(SIGNAL_DEFAULTS | own)
