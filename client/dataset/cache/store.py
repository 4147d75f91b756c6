"""Where extracts are kept, and when they are made and deleted.

Each recording has a folder, whose name changes with its files and with what the site says of it.
In it is an extract for each purpose. Each person has a workshop, whose name changes with any of
their recordings. Whatever else is found in the cache is out of date.
"""

import json
import os
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from client.dataset.cache.extract import SIGNALS, Extract, extract_of, read_extract, write_extract
from client.dataset.folder import SiteFolder
from client.dataset.listing import Listing
from client.dataset.review import review_one
from client.dataset.stamps import Stamps, short_hash
from client.eeg.formats.read import family_of
from fedeeg.atomic import write_atomically
from fedeeg.cache import cache_root
from fedeeg.digest import digest_of
from fedeeg.disk_array import Part
from fedeeg.errors import InputError, explained
from fedeeg.imports import ROOT
from fedeeg.system.files import patiently, remove
from fedeeg.system.private import private_folder
from fedeeg.workers import on_all_cores
from study.schema import Study

_POINTERS = "pointers.json"  # only where a header points to a file with another name
_ABANDONED_SECONDS = 86_400


def cache_folder(site: SiteFolder) -> Path:
    """Beside the recordings, under the same protection, unless that is read-only or overridden."""
    writable = os.access(site.path, os.W_OK) and site.path.stat().st_mode & 0o222
    if writable and not os.environ.get("FEDEEG_CACHE"):
        return site.path.absolute() / ".fedeeg-cache"
    return cache_root().absolute() / "windows" / short_hash(str(site.path.resolve()))


@cache
def _code_key() -> str:
    folders = (ROOT / "client" / part for part in ("eeg", "dataset"))
    code = sorted(path for folder in folders for path in folder.rglob("*.py"))
    return digest_of(path.read_bytes() for path in [*code, ROOT / "fedeeg" / "disk_array.py"])


@dataclass(frozen=True)
class Kept:
    listing: Listing
    extract: Extract
    part: Part


@dataclass(frozen=True, kw_only=True)
class _Reading:
    site: SiteFolder
    study: Study | None
    purpose: str
    stamps: Stamps
    folders: dict[str, Path]  # by file

    def __call__(self, listing: Listing) -> Extract:
        entry = self.folders[listing.file] / self.purpose
        if known := read_extract(entry):
            return known
        review = review_one(self.site, listing, self.study)
        if review.families is None:  # the next attempt may succeed, and need other files
            return extract_of(review, self.site)
        entry.parent.mkdir(exist_ok=True)
        if others := sorted({*review.families} - {family_of(Path(listing.file).name)}):
            pointers = others, self.stamps.of_families(listing.file, others)
            write_atomically(entry.with_name(_POINTERS), json.dumps(pointers).encode())
        with tempfile.TemporaryDirectory(dir=entry.parents[1], prefix=".") as scratch:
            (built := Path(scratch, "entry")).mkdir()
            write_extract(built, review, self.site, self.study)
            made = read_extract(built)
            if not read_extract(entry):  # another process may have made it meanwhile
                _discard(entry)
                try:
                    patiently(partial(built.rename, entry), entry)
                except OSError:
                    if not entry.is_dir():
                        raise
        assert made
        return made


def extracts(site: SiteFolder, study: Study | None, *, labelled: bool = True) -> list[Kept]:
    """Of every recording, which is read only if it has none yet.

    Unless `labelled`, only those that have a subject, and whatever their classes are.
    """
    root, stamps, people = cache_folder(site), Stamps(site), defaultdict(list)
    folders = {x.file: root / short_hash(_code_key(), stamps.of_listing(x)) for x in site.listings}
    for listing in site.listings:
        people[listing.subject].append(folders[listing.file].name)
    workshops = {x.file: root / short_hash(people[x.subject]) for x in site.listings}
    outdated = [file for file, folder in folders.items() if _has_old_parts(folder, file, stamps)]
    private_folder(root)
    _prune(
        root,
        {*folders.values(), *workshops.values()}
        - {own[file] for file in outdated for own in (folders, workshops)},
    )
    signal = study and (study.classes, study.signal.model_dump(exclude={"alignment"}))
    purpose = short_hash(signal, labelled)
    listings = [listing for listing in site.listings if labelled or listing.subject]
    read = _Reading(
        site=site if labelled else replace(site, settings=None),
        study=study,
        purpose=purpose,
        stamps=stamps,
        folders=folders,
    )
    with threadpool_limits(1):  # sums that threads share would round otherwise than a worker's
        due = [x for x in listings if not (folders[x.file] / purpose).exists()]
        done = {listing.file: made for listing, made in on_all_cores(read, due)}
        return [
            Kept(
                listing,
                done.get(listing.file) or read(listing),
                Part(folders[listing.file] / purpose / SIGNALS, workshops[listing.file]),
            )
            for listing in listings
        ]


def _has_old_parts(folder: Path, file: str, stamps: Stamps) -> bool:
    try:
        families, key = json.loads((folder / _POINTERS).read_bytes())
    except (OSError, ValueError) as error:
        return not isinstance(error, FileNotFoundError)
    return key != stamps.of_families(file, families)


def _prune(root: Path, current: set[Path]) -> None:
    """So that a recording that was withdrawn does not live on in here."""
    for old in set(root.iterdir()) - current:
        with suppress(FileNotFoundError):
            is_scratch = old.name.startswith(".")
            if not is_scratch or time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                _discard(old)


def _discard(old: Path) -> None:
    try:
        remove(old)
    except OSError as error:
        raise InputError(
            f"The cache may hold signals that were withdrawn, and cannot delete them. "
            f"{explained(error)}"
        ) from error
