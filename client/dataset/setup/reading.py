"""A site as it stands, after reading only the recordings that a change concerns."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import mne
import numpy as np

from client.dataset.discovery import sort_files, walk
from client.dataset.draft import SHEETS, is_recording, is_sheet
from client.dataset.duplicates import Seen
from client.dataset.folder import SiteFolder, open_folder, read_settings
from client.dataset.inspection.findings import describe
from client.dataset.listing import Listing
from client.dataset.review import Review, review_one, review_site
from client.dataset.setup.document import unchecked_files
from client.dataset.site_file import FILE_NAME, SiteFile
from client.dataset.stamps import Stamps
from client.dataset.subjects.guess import Guess, guess_subjects
from client.eeg.formats.copies import copies_beside
from fedeeg.aliases import Json
from fedeeg.errors import InputError, explained
from fedeeg.pages.console.edits import version_of
from fedeeg.pages.console.visits import inside

Watch = Callable[[Iterable[Listing], int], Iterable[Listing]]
_LINKED = (
    "It is reached through a link that leads out of the folder, so the console does not read it. "
    "A study would. Copy it into the folder to check it here."
)


@dataclass(frozen=True, kw_only=True)
class Reading:
    version: str  # of site.toml, and after a - of the sheet
    settings: SiteFile
    site: SiteFolder  # without its sheet, if that has a fault
    sheet_fault: str | None
    reviews: dict[str, Review]  # they hold no samples
    findings: Json
    files: list[str]  # the recordings, even those that cannot be read yet
    guesses: dict[str, Guess]
    unchecked: set[str]  # whose subject nobody has confirmed
    sheets: list[str]  # files that look like one


def stamps_of(folder: Path) -> dict[str, tuple[int, int]]:
    """By file, its size and when it was changed."""
    stamps = {}
    for file in walk(folder):
        with suppress(OSError):  # a broken link, which reading will report
            status = (folder / file).stat()
            stamps[file] = status.st_size, status.st_mtime_ns
    return stamps


def open_inside(folder: Path, settings: SiteFile | None) -> SiteFolder:
    """As `open_folder`, but a sheet outside the folder is refused."""
    if settings and settings.sheet:
        sheet = inside(folder, settings.sheet.replace("\\", "/"))
        for copy in copies_beside(sheet, sheet.name):
            inside(folder, str(copy.relative_to(folder)))
    return open_folder(folder, settings)


class Reader:
    """Not for two threads at once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._known: dict[str, tuple[Hashable, Review]] = {}

    def read(self, watch: Watch = lambda listings, count: listings) -> Reading:
        path = inside(self.folder, FILE_NAME)
        version, settings, fault = version_of(path), read_settings(self.folder), None
        try:
            site = open_inside(self.folder, settings if path.exists() else None)
        except (InputError, OSError) as error:
            site = open_folder(self.folder, settings.model_copy(update={"sheet": None}))
            fault = explained(error)
        sheet = version_of(site.depends_on[-1]) if settings.sheet and not fault else ""
        stamps = stamps_of(self.folder)
        site = _without_links(site, list(stamps))
        companions = hash(tuple((file, stamps[file]) for file in _companions(list(stamps))))
        reviews = self._reviews(site, companions, watch)
        files = [f for f in site.entries if f not in reviews or is_recording(reviews[f])]
        guesses, marked = guess_subjects(files), unchecked_files(path)
        stated = {one.file for one in site.listings if one.subject}
        tables = (f for f in stamps if f.lower().endswith(SHEETS) and f not in guesses)
        return Reading(
            version=f"{version}-{sheet}",
            settings=settings,
            site=site,
            sheet_fault=fault,
            reviews=reviews,
            findings=describe(site, None, reviews.values(), whole_site=True),
            files=files,
            guesses=guesses,
            unchecked={f for f in files if f not in stated or (f in marked and not settings.sheet)},
            sheets=[f for f in tables if self._may_be_sheet(f, site)],
        )

    def _may_be_sheet(self, file: str, site: SiteFolder) -> bool:
        is_apart = file in site.entries or file in site.skipped or "participants" in file
        return is_apart and _is_inside(self.folder, file) and is_sheet(self.folder / file)

    def _reviews(self, site: SiteFolder, companions: int, watch: Watch) -> dict[str, Review]:
        stamps = Stamps(site)

        def key(listing: Listing, review: Review) -> Hashable:
            """A subject's id is not part of a review."""
            own = stamps.of_listing(replace(listing, subject=listing.subject and "x"))
            if review.families is None:  # it may be waiting for any file
                return own, companions
            return own, stamps.of_families(listing.file, review.families)

        def is_due(listing: Listing) -> bool:
            known = self._known.get(listing.file)
            return not known or known[0] != key(listing, known[1])

        due = list(filter(is_due, site.listings))
        for listing in watch(due, len(due)):
            review = _hollow(review_one(site, listing, None))
            self._known[listing.file] = key(listing, review), review
        reviews = {x.file: replace(self._known[x.file][1], listing=x) for x in site.listings}
        # What becomes of a duplicate depends on its twin, so those are read together.
        seen, twins = Seen(), set()
        for file, review in reviews.items():
            if review.survey and (twin := seen.twin(file, review.survey.fingerprints)):
                twins |= {file, twin}
        together = replace(site, listings=[x for x in site.listings if x.file in twins])
        return reviews | {one.listing.file: _hollow(one) for one in review_site(together, None)}


def picture_of(reading: Reading, file: str) -> str | None:
    from client.dataset.inspection.plots import picture  # Matplotlib is slow to import

    review = review_one(reading.site, reading.reviews[file].listing, None)
    return picture(review.raw, review.survey) if review.raw is not None and review.survey else None


def _hollow(review: Review) -> Review:
    """Without the samples and the open files that a thousand recordings would keep."""
    if (raw := review.raw) is None:
        return review
    zeros = np.broadcast_to(0.0, (len(raw.ch_names), raw.n_times))
    hollow = mne.io.RawArray(zeros, raw.info, raw.first_samp, copy=None, verbose="error")
    hollow._annotations = raw.annotations  # set_annotations would shift and crop them again
    recording = review.recording and replace(review.recording, raw=hollow)
    return replace(review, raw=hollow, recording=recording)


def _companions(files: list[str]) -> list[str]:
    """Those that may be read together with a recording."""
    recordings, others = sort_files(files)
    return sorted(set(files) - {*recordings, *others, FILE_NAME})


def _is_inside(folder: Path, file: str) -> bool:
    return (folder / file).resolve().is_relative_to(folder.resolve())


def _without_links(site: SiteFolder, files: list[str]) -> SiteFolder:
    outside = {file for file in files if not _is_inside(site.path, file)}
    tainted = {PurePosixPath(file).parent for file in outside.intersection(_companions(files))}
    linked = {f for f in site.entries if f in outside or tainted & set(PurePosixPath(f).parents)}
    return replace(
        site,
        listings=[one for one in site.listings if one.file not in linked],
        entries={file: own for file, own in site.entries.items() if file not in linked},
        skipped=site.skipped | dict.fromkeys(linked, _LINKED),
    )
