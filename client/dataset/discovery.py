"""Finding the recordings in a folder, and the ones that a name or pattern means."""

import fnmatch
import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from client.eeg.formats.companions import shared_stem
from client.eeg.formats.copies import original_name, without_ending
from client.eeg.formats.read import PARTS, headers_of, is_supported
from fedeeg.errors import InputError, abridge
from fedeeg.text import fold

_MAX_FILES = 100_000
_NOT_RAW_IN_BIDS = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
# Read together with a recording, or known to describe one.
_COMPANIONS = re.compile(
    r"(_intervalmarkers?\.csv|(^|_)(events|channels|electrodes|scans|sessions|participants)\.tsv"
    r"|\.json|^site\.toml)$"
)
HOME = "fedeeg-site"  # beside the recordings; it holds the site's key and records


def is_bids(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def walk(folder: Path) -> list[str]:
    """Every file's path from the folder, less hidden files and what programs leave behind."""
    found: list[str] = []
    seen = set()

    def fail(error: OSError) -> None:
        raise error

    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        here = Path(root)
        if here.resolve() in seen:  # a link that leads back
            folders.clear()
            continue
        seen.add(here.resolve())
        skipped = ("__MACOSX", HOME, *(_NOT_RAW_IN_BIDS if is_bids(here) else ()))
        folders[:] = sorted(name for name in folders if name[0] != "." and name not in skipped)
        visible = (name for name in names if not name.startswith((".", "~$")))
        found += [(here / name).relative_to(folder).as_posix() for name in visible]
        if len(found) > _MAX_FILES:
            raise InputError(f"{folder} holds over {_MAX_FILES:,} files, the limit for a site.")
    return sorted(found)


def sort_files(files: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those to read as recordings, and those that are neither a recording nor part of one."""
    lowered = {file.lower() for file in files}
    originals = {file: _original(file.lower()) for file in files}
    known = set(originals.values())
    stems = {(p.parent, shared_stem(p.name)) for p in known if not _COMPANIONS.search(p.name)}
    recordings: list[str] = []
    others: list[str] = []
    for file, path in originals.items():
        own = file.lower()
        first_part = re.sub(r"-\d+\.fif$", ".fif", re.sub(r"_split-\d+", "_split-01", own))
        if "_intervalmarker" in path.name and (path.parent, shared_stem(path.name)) not in stems:
            others.append(file)
        if _COMPANIONS.search(path.name) or (first_part != own and first_part in lowered):
            continue
        if path.suffix == ".log" and path.with_suffix(".21e") in known:
            continue  # Nihon Kohden's markers
        if heads := headers_of(path.suffix):
            if known.isdisjoint(path.with_suffix(head) for head in heads):
                (recordings if path.suffix in (".eeg", ".fdt") else others).append(file)
        else:
            (recordings if is_supported(Path(file)) else others).append(file)
    return recordings, others


def _original(file: str) -> PurePosixPath:
    path = PurePosixPath(file)
    return path.parent / original_name(path.name)


def _plain(name: str) -> str:
    return fold(name.replace("\\", "/")).removeprefix("./")


def fits(file: str, pattern: str) -> bool:
    """Whether a pattern covers the file or a folder that it lies in. Only * and ? are special."""
    wanted = _plain(pattern).replace("[", "[[]").rstrip("/")
    return any(fnmatch.fnmatchcase(_plain(file), form) for form in (wanted, f"{wanted}/*"))


def is_ignored(file: str, pattern: str) -> bool:
    """As `fits`, but at any depth and with or without the ending: an ignored file must stay out."""
    path = PurePosixPath(file)
    endings = [
        path.suffix,
        "",
        *PARTS.get(path.suffix.lower(), ()),
    ]
    forms = [str(path.with_suffix(ending)) for ending in endings] + [without_ending(file)]
    return any(fits(form, pattern) or fits(form, f"*/{pattern}") for form in forms)


def _loose(path: PurePosixPath) -> set[str]:
    parts = [path.with_suffix(end) for end in PARTS.get(path.suffix, ())]
    forms = (path, path.with_suffix(""), PurePosixPath(without_ending(str(path))), *parts)
    return {form for one in forms for form in (str(one), one.name)}


class Finder:
    """People name a file by its path, by its name alone or without its ending, in any case.

    Failing those, a name finds a renamed copy, and 7 finds the 007 that a spreadsheet made it of.
    """

    def __init__(self, files: Sequence[str]) -> None:
        self._files = files
        self._by_form: list[dict[str, list[str]]] = [{}, {}, {}, {}]
        for file in files:
            path = PurePosixPath(_plain(file))
            stem = without_ending(path.name)
            renamed = _loose(_original(str(path))) | {
                stem.lstrip("0") if stem.isdecimal() else stem
            }
            by_form = ([str(path)], [path.name], _loose(path), renamed)
            for table, forms in zip(self._by_form, by_form, strict=True):
                for form in forms:
                    table.setdefault(form, []).append(file)

    def find(self, name: str, *, place: str) -> list[str]:
        if name in self._files:
            return [name]
        if "*" in name or "?" in name:
            return [file for file in self._files if fits(file, name)]
        found = next((table[_plain(name)] for table in self._by_form if _plain(name) in table), [])
        if len(found) > 1:
            raise InputError(
                f"{place}: {name!r} could be {abridge(found, 4)}. Write its whole path."
            )
        return found
