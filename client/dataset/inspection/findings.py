"""What is in a file or a site's folder, as the JSON of `inspect --json`."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import mne

from client.dataset.folder import SiteFolder, open_folder
from client.dataset.listing import Listing
from client.dataset.readiness import keys_met, misfits, site_warnings
from client.dataset.review import Review
from client.dataset.site_file import FILE_NAME
from client.eeg.cleaning.losses import Loss, any_loss, by_class, loss_warnings
from client.eeg.formats.source import Hints
from client.eeg.marks import marks_of
from client.eeg.quality import Survey
from fedeeg.aliases import Json
from fedeeg.errors import InputError
from study.schema import SIGNAL_DEFAULTS, Study

FORMAT = 1


def open_path(path: Path, *, sfreq: float | None = None) -> SiteFolder:
    """A file is read as its site would read it, if it lies in one."""
    if not path.exists():
        raise InputError(f"There is no file or folder at {path}.")
    site = open_folder(path) if path.is_dir() else _one_file(path)
    hinted = [
        replace(x, hints=replace(x.hints, sfreq=sfreq or x.hints.sfreq)) for x in site.listings
    ]
    return replace(site, listings=hinted)


def _one_file(path: Path) -> SiteFolder:
    for folder in path.absolute().parents[:4]:
        if (folder / FILE_NAME).is_file():
            site, file = open_folder(folder), path.absolute().relative_to(folder).as_posix()
            if own := [replace(x, named=True) for x in site.listings if x.file == file]:
                return replace(site, listings=own, skipped={}, problems=[])
    listing = Listing(file=path.name, subject=None, ranges=(), hints=Hints(), named=True)
    return SiteFolder(
        path=path.parent,
        name=path.name,
        settings=None,
        listings=[listing],
        skipped={},
        problems=[],
        warnings=[],
        depends_on=[],
    )


def describe(
    site: SiteFolder, study: Study | None, reviews: Iterable[Review], *, whole_site: bool
) -> Json:
    recordings, problems, skipped = [], [], dict(site.skipped)
    windows: dict[str, Counter[str]] = defaultdict(Counter)
    dropped: Counter[str] = Counter()
    names: set[str] = set()
    losses: list[Loss] = []
    for review in reviews:
        file = review.listing.file
        names |= keys_met(review, site.settings)
        if review.raw is not None and review.survey:
            recordings.append(_recording(review, review.raw, review.survey))
        if review.skipped:
            skipped[file] = review.skipped
        if review.problem:
            problems.append({"file": file, "error": review.problem})
        elif review.plan:
            windows[review.listing.subject or file] += review.windows
            dropped += review.plan.dropped
            losses += review.plan.losses
    errors = [problem["error"] for problem in problems]
    reasons = misfits(site, errors, windows, study) if whole_site else errors
    signal = study.signal.model_dump() if study else SIGNAL_DEFAULTS
    return {
        "format": FORMAT,
        "site": site.name if site.settings else None,
        "recordings": recordings,
        "problems": [{"file": None, "error": error} for error in site.problems] + problems,
        "skipped": [{"file": file, "reason": reason} for file, reason in sorted(skipped.items())],
        "warnings": (site_warnings(site, names) if whole_site else [])
        + (loss_warnings(losses) if site.settings else []),
        "window": signal["window"],
        "step": signal["step"],
        "windows": {subject: dict(counts) for subject, counts in sorted(windows.items()) if counts},
        "dropped": dict(dropped),
        "dropped_by_class": by_class(losses) if any_loss(losses) else {},
        "study": {"fits": not reasons, "reasons": reasons} if study else None,
    }


def _recording(review: Review, raw: mne.io.BaseRaw, survey: Survey) -> Json:
    sfreq, marks = raw.info["sfreq"], marks_of(raw)
    cleaned = review.plan.cleaned if review.plan else None
    return {
        "file": review.listing.file,
        "sfreq": sfreq,
        "n_samples": int(raw.n_times),
        "channels": survey.channels,
        "std_uv": survey.std_uv,
        "events": [
            {"onset": mark.start / sfreq, "duration": mark.length / sfreq, "label": mark.label}
            | ({"value": mark.value} if mark.value else {})
            for mark in marks
            if mark.is_event
        ],
        "warnings": review.warnings,
        "other_channels": [name for name in raw.ch_names if name not in survey.channels],
        "dead_channels": survey.dead,
        "noisy_channels": cleaned.replaced + cleaned.left_in if cleaned else [],
        "gaps": sorted({mark.start / sfreq for mark in marks if mark.is_break}),
        "bad_stretches": [
            {
                "onset": start / sfreq,
                "duration": (stop - start) / sfreq,
                "reason": fault.reason,
                "channel": fault.channel or None,
            }
            for fault in survey.faults
            if fault.channel in ("", *survey.live)
            for start, stop in fault.stretches.tolist()
        ],
        "subject": review.listing.subject,
        "windows": dict(review.windows),
        "dropped": dict(review.plan.dropped) if review.plan else {},
    }
