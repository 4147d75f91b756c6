"""Inspecting a recording or a site's folder."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from client.dataset.inspection import wording
from client.dataset.inspection.findings import describe, open_path
from client.dataset.review import Review, review_site
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.pages.templates import render

_MAX_PICTURES = 100
Watch = Callable[[Iterable[Review], int], Iterable[Review]]  # given their number, shows progress


def inspect_path(
    path: Path,
    *,
    study: Path | None = None,
    page: Path | None = None,
    sfreq: float | None = None,
    clean: bool = False,
    watch: Watch = lambda reviews, count: reviews,
) -> Json:
    """The findings. Their `page` shows signals, so it stays at the site."""
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--page {page} must end in .html, so that it replaces no other file.")
    site, agreed = open_path(path, sfreq=sfreq), None
    if study:
        from study.defaults import read_study  # it imports PyTorch

        agreed = read_study(study)
        if clean and not agreed.signal.clean:
            raise InputError(f"{study} does not clean. Set clean = true under its [signal].")
    reviews = watch(review_site(site, agreed, clean=clean), len(site.listings))
    pictures: dict[str, str] = {}
    findings = describe(
        site, agreed, _drawn(reviews, pictures) if page else reviews, whole_site=path.is_dir()
    )
    if page and findings["recordings"]:
        values = {"findings": findings, "pictures": pictures, "title": site.name}
        html = render("client/dataset/inspection/page.html.jinja", values, wording=wording)
        write_atomically(page, html.encode(errors="replace"))
    return findings


def require_recordings(path: Path, findings: Json) -> None:
    if not findings["recordings"]:
        skipped = [f"{one['file']}: {one['reason']}" for one in findings["skipped"][:10]]
        nothing = [f"{path} holds no recording that fedeeg can read.", *skipped]
        raise InputError("\n".join(wording.reasons(findings) if findings["problems"] else nothing))


def _drawn(reviews: Iterable[Review], pictures: dict[str, str]) -> Iterator[Review]:
    """Draws each recording while it is open, so that none has to be kept or read again."""
    from client.dataset.inspection.plots import picture  # Matplotlib is slow to import

    for review in reviews:
        raw, survey = review.raw, review.survey
        if raw is not None and survey and survey.channels and len(pictures) < _MAX_PICTURES:
            pictures[review.listing.file] = picture(raw, survey)
        yield review
