"""How these pages get at the site's folder. Reading it is work for the console's one worker."""

import os
import re
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from client.console.recordings import words
from client.console.site import Site
from client.dataset.inspection import wording
from client.dataset.setup.choices import files_with
from client.dataset.setup.reading import Reader, Reading, stamps_of
from client.dataset.site_file import FILE_NAME
from client.federation.membership.approvals import Approvals
from fedeeg.digest import digest_of
from fedeeg.errors import InputError
from fedeeg.pages.console.edits import version_of
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, Later, Page, Pending, Visit, inside, result_of
from study.schema import Study

_PER_PAGE = 100
_SAVE_SECONDS = 3  # after these, a save shows its progress
_POLL_SECONDS = 3


@dataclass
class _Kept:
    reader: Reader
    awaited: Hashable = None  # the files as they were when the reading in progress began
    asked_at: float = -float("inf")


_KEPT: WeakKeyDictionary[Site, _Kept] = WeakKeyDictionary()


def _kept(site: Site) -> _Kept:
    return _KEPT.setdefault(site, _Kept(Reader(site.folder)))


def reading_of(site: Site, visit: Visit) -> Reading:
    kept = _kept(site)
    # A file that is still being recorded would otherwise start the reading anew at every look.
    if time.monotonic() - kept.asked_at > _POLL_SECONDS:
        kept.awaited = hash(tuple(stamps_of(site.folder).items()))
    key = "recordings", version_of(inside(site.folder, FILE_NAME)), kept.awaited
    kept.asked_at = -float("inf")
    try:
        return visit.slow(key, "Reading the recordings", lambda job: kept.reader.read(job.watch))
    except Pending:
        kept.asked_at = time.monotonic()
        raise


def saved(site: Site, visit: Visit, save: Callable[[Reading], Done]) -> Done | Later:
    """Answered at once if it can be, so that a refusal leaves the form as it was typed."""

    def work(job: Job) -> Done:
        reading = _kept(site).reader.read(job.watch)
        try:
            return save(reading)
        except InputError as error:
            raise InputError(words.plain(reading, str(error))) from error

    job = visit.jobs.start("Saving", work)
    return (
        result_of(job)
        if job.ended.wait(_SAVE_SECONDS)
        else Later("Saving", lambda _: result_of(job))
    )


def token(name: str) -> str:
    """Stands for a file or a marker in a form, which could not carry every name unchanged."""
    return digest_of([os.fsencode(name)])[:16]


def named(tokens: Sequence[str], names: Iterable[str]) -> list[str]:
    known = {token(name): name for name in names}
    if not all(one in known for one in tokens):
        raise InputError("The site has changed since that page was shown. Reload the page.")
    return [known[one] for one in tokens]


def typed(visit: Visit, field: str, names: Iterable[str]) -> dict[str, str]:
    """By name, what was typed in a table whose rows each have a hidden `row`."""
    rows, texts = named(visit.texts("row"), names), visit.texts(field)
    if len(rows) != len(texts):
        raise InputError("The form is not one that this page sends.")
    return dict(zip(rows, texts, strict=True))


@dataclass(frozen=True, kw_only=True)
class Shown:
    """One page of a list of files."""

    files: list[str]
    first: int
    count: int
    find: str
    per_page: int = _PER_PAGE


def _as_counted(file: str) -> str:
    """P2 comes before P10, as in a file manager."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), file.lower())


def shown(visit: Visit, files: Sequence[str]) -> Shown:
    find = visit.text("find")[:200]
    found = sorted(files_with(files, f"*{find}*") if find else files, key=_as_counted)
    first = int(visit.number("first", "The first file") or 0)
    first = first if 0 < first < len(found) else 0
    return Shown(files=found[first : first + _PER_PAGE], first=first, count=len(found), find=find)


def page(name: str, site: Site, reading: Reading, **values: Any) -> Page:
    """With what all of these pages show."""
    studies = [o.study for o in Approvals(site.home).listed() if o.state in ("offered", "approved")]
    classes = next((one.classes for one in reversed(studies) if isinstance(one, Study)), [])
    values |= {
        "part": name,
        "reading": reading,
        "findings": reading.findings,
        "listings": {one.file: one for one in reading.site.listings},
        "verdict": words.verdict(reading),
        "study_classes": classes,
        "token": token,
        "plain": partial(words.plain, reading),
        "words": words,
        "wording": wording,
    }
    return Page(f"client/console/recordings/templates/{name}.html.jinja", values, tab="recordings")
