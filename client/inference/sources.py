"""The recordings that a command names, and whose they are. None is read here."""

import math
import os
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PurePosixPath

from client.dataset.discovery import sort_files, walk
from client.dataset.folder import SiteFolder, is_site, open_folder
from client.dataset.listing import Listing
from client.dataset.site_file import SiteFile
from client.dataset.subjects.guess import conventional_id
from client.eeg.formats.source import Hints
from client.inference import outputs
from fedeeg.errors import InputError
from fedeeg.text import tidy

_DEPTH = 4  # folders between a recording and its site.toml


@dataclass(frozen=True, kw_only=True)
class Source:
    path: Path
    listing: Listing  # whose `file` is the name in results, and `named` says if it was asked for
    settings: SiteFile
    subject: str
    guessed: bool  # the subject, from the name


def find_sources(paths: list[Path], *, sfreq: float | None = None) -> list[Source]:
    """In the order given. One that lies in a site is read as its site.toml says."""
    require_finite(sfreq)
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"There is no file or folder at {missing[0]}.")
    whole = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links stay links)
    root = Path(os.path.commonpath([path if path.is_dir() else path.parent for path in whole]))
    files: dict[Path, bool] = {}
    for given, path in zip(paths, whole, strict=True):
        inside = [path / file for file in sort_files(walk(path))[0]] if path.is_dir() else [path]
        inside = [file for file in inside if file == path or not _is_result(file)]
        if not inside:
            raise InputError(f"{given} holds no recording in a format that fedeeg reads.")
        files |= {file: files.get(file, False) or file == path for file in inside}

    @cache
    def site_at(folder: Path) -> tuple[SiteFolder, dict[str, Listing]]:
        site = open_folder(folder)
        return site, {listing.file: listing for listing in site.listings}

    sources = []
    for file, named in files.items():
        name = file.relative_to(root).as_posix()
        listing = Listing(file=name, subject=None, ranges=(), hints=Hints(), named=named)
        settings, prefix = SiteFile(), ""
        if folder := next(filter(is_site, file.parents[:_DEPTH]), None):
            (site, listings), own = site_at(folder), file.relative_to(folder).as_posix()
            if own in site.skipped and not named:
                continue
            listing, settings = listings.get(own, listing), site.settings or settings
            prefix = f"{site.name}/" if root in folder.parents else ""  # sites share ids
        hints = replace(listing.hints, sfreq=sfreq or listing.hints.sfreq)
        sources.append(
            Source(
                path=file,
                listing=replace(listing, file=name, hints=hints, named=named),
                settings=settings,
                subject=prefix + (listing.subject or _first_id(name.removeprefix(prefix))),
                guessed=not listing.subject,
            )
        )
    if not sources:
        raise InputError(f"site.toml ignores every recording in {paths[0]}. Name one by itself.")
    return sources


def _first_id(file: str) -> str:
    """A BIDS or TUH id, the path's first word with a number in it, or the file's first word.

    It joins more than `init` does, so that `predict` asks before it answers for several people.
    """
    if label := conventional_id(file):
        return label
    path = PurePosixPath(tidy(file))
    title = re.split(r"_(INSIGHT|EPOC|FLEX|MN8)|_?\d{2,4}\.\d\d\.\d\d", path.stem)[0] or path.stem
    for part in (*path.parent.parts, title):
        if found := re.search(
            r"(?<![^\W_])(?!ses|run|day|week|visit)[^\W\d_]*-?\d+", part, re.IGNORECASE
        ):
            return found[0]
    return re.split(r"[ _.]", title)[0] or title


def _is_result(path: Path) -> bool:
    """Earlier results often lie among the recordings."""
    if path.name.endswith("-annot.fif") or not path.is_file():
        return path.is_file()
    with path.open("rb") as file:
        return file.read(32).startswith((*outputs.TABLE_STARTS, b"# MNE-Annotations"))


def require_finite(*values: float | None) -> None:
    if not all(math.isfinite(value or 0) for value in values):
        raise InputError("Times and rates must be ordinary numbers.")
