"""The `inspect` command."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from rich.progress import track

from client.inspection import wording
from client.inspection.findings import describe, open_path
from client.inspection.page import render_page
from client.inspection.terminal import print_findings
from client.site.review import Review, review_site
from models.atomic import write_atomically
from models.errors import InputError
from study.terminal import plain_console

_MAX_PICTURES = 100


def run_inspection(
    path: Path, *, study: Path | None, page: Path | None, sfreq: float | None, as_json: bool
) -> bool:
    """False if a study was given and the recordings do not fit it."""
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--page {page} must end in .html, so that it replaces no other file.")
    site, agreed = open_path(path, sfreq=sfreq), None
    if study:
        from study.resolve import read_study  # it imports PyTorch

        agreed = read_study(study)
    aside = plain_console(stderr=True)
    reviews: Iterable[Review] = review_site(site, agreed)
    if aside.is_terminal:
        reviews = track(reviews, "Reading", len(site.listings), console=aside, transient=True)
    pictures: dict[str, str] = {}
    findings = describe(
        site, agreed, _drawn(reviews, pictures) if page else reviews, whole_site=path.is_dir()
    )
    if as_json:
        print(json.dumps(findings, indent=1, allow_nan=False))
    elif findings["recordings"]:
        print_findings(plain_console(), findings)
    if not findings["recordings"]:
        skipped = [f"{one['file']}: {one['reason']}" for one in findings["skipped"][:10]]
        nothing = [f"{path} holds no recording that fedeeg can read.", *skipped]
        raise InputError("\n".join(wording.reasons(findings) if findings["problems"] else nothing))
    if page:
        write_atomically(
            page, render_page(findings, pictures, title=site.name).encode(errors="replace")
        )
        aside.print(f"Page: {page}")
    return not agreed or findings["study"]["fits"]


def _drawn(reviews: Iterable[Review], pictures: dict[str, str]) -> Iterator[Review]:
    """Draws each recording while it is open, so that none has to be kept or read again."""
    from client.inspection.plots import picture  # Matplotlib is slow to import

    for review in reviews:
        raw, survey = review.raw, review.survey
        if raw is not None and survey and survey.channels and len(pictures) < _MAX_PICTURES:
            pictures[review.listing.file] = picture(raw, survey)
        yield review
