"""Finding each Shin subject's files: in folders, in zips, or in zips within the publisher's zip."""

import re
import shutil
import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from fedeeg.errors import InputError
from sim.datasets.base import data_files, is_litter

MAT = ("cnt_dsr.mat", "mrk_dsr.mat")
BRAINVISION = tuple(f"gonogo{n}.{end}" for n in (1, 2, 3) for end in ("vhdr", "vmrk", "eeg"))
_SUBJECT = re.compile(r"VP\d{3}", re.IGNORECASE)
_MAX_GB = 1  # a subject's zip has about 270 MB


@dataclass(frozen=True)
class Copy:
    """Where one subject's files lie."""

    path: Path  # a folder or a zip
    inside: tuple[str, ...] = ()  # the zip's wanted members, or the one zip that holds them

    @property
    def is_nested(self) -> bool:
        return len(self.inside) == 1 and self.inside[0].lower().endswith(".zip")

    def __str__(self) -> str:
        inner = _member(self.inside[0] if self.inside else "")
        return str(self.path / (inner if self.is_nested else inner.parent))


def find_copies(data: str) -> dict[str, Copy]:
    """By subject. Of several, the MAT form wins, and then the one that needs least unpacking."""
    ranked: dict[str, list[tuple[tuple[bool, int], Copy]]] = defaultdict(list)
    for copy, name in _copies(data).items():
        named = [part for part in Path(str(copy)).absolute().parts if _SUBJECT.search(part)]
        if not named:
            raise InputError(f"{copy} does not say whose it is. Name it like VP001-EEG.")
        if "NIRS" not in named[-1].upper():  # the optical recordings have the same file names
            is_mat = name in MAT or (copy.is_nested and "eeg" in name)
            rank = not is_mat, bool(copy.inside) + copy.is_nested
            ranked[_SUBJECT.findall(named[-1])[-1].upper()].append((rank, copy))
    found = {}
    for subject, copies in sorted(ranked.items()):
        best = min(rank for rank, _ in copies)
        found[subject], *twins = (copy for rank, copy in copies if rank == best)
        if twins:
            raise InputError(f"{found[subject]} and {twins[0]} are both {subject}. Remove one.")
    return found


def _copies(data: str) -> dict[Copy, str]:
    """Each with the name of one of its files."""
    found = {}
    for path in data_files(data):
        if _is_wanted(path.name):
            found[Copy(path.parent)] = path.name.lower()
        elif path.suffix.lower() == ".zip":
            with _opened(path, str(path)) as archive:
                members = _members(archive)
            folders = defaultdict(list)
            for name, member in members.items():
                if _is_wanted(member.name):
                    folders[member.parent].append(name)
                elif member.suffix.lower() == ".zip" and _SUBJECT.search(member.name):
                    found[Copy(path, (name,))] = member.name.lower()
            for names in folders.values():
                found[Copy(path, tuple(names))] = members[names[0]].name.lower()
    return found


@contextmanager
def unpacked(copy: Copy) -> Iterator[dict[str, Path]]:
    """The files by their names in lower case. Those from a zip last only as long as the block."""
    if not copy.inside:
        files = {path.name.lower(): path for path in copy.path.iterdir() if _is_wanted(path.name)}
        for path in files.values():
            _require_small(path.stat().st_size, str(path))
        yield files
        return
    with tempfile.TemporaryDirectory(prefix="fedeeg-") as folder:
        with _opened(copy.path, str(copy)) as archive:
            files = _extract(archive, copy.inside, Path(folder), copy)
        if copy.is_nested:
            with _opened(files.popitem()[1], str(copy)) as archive:
                names = tuple(n for n, m in _members(archive).items() if _is_wanted(m.name))
                files = _extract(archive, names, Path(folder), copy)
        try:
            yield files
        except InputError as error:  # the user has never seen the temporary folder
            raise InputError(str(error).replace(folder, str(copy))) from error


def _extract(
    archive: zipfile.ZipFile, names: tuple[str, ...], folder: Path, copy: Copy
) -> dict[str, Path]:
    _require_small(sum(archive.getinfo(name).file_size for name in names), str(copy))
    files = {}
    for name in names:
        target = folder / _member(name).name.lower()
        if target.name in files:
            raise InputError(f"{copy} holds {target.name} twice. Unpack it, and remove one.")
        with archive.open(name) as source, target.open("wb") as file:
            shutil.copyfileobj(source, file)
        files[target.name] = target
    return files


@contextmanager
def _opened(path: Path, place: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{place} is truncated, damaged, encrypted or packed in an unusual way. Download it "
            "again, or unpack it."
        ) from error


def _members(archive: zipfile.ZipFile) -> dict[str, PurePosixPath]:
    members = {name: _member(name) for name in archive.namelist()}
    return {name: member for name, member in members.items() if not is_litter(member.parts)}


def _member(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/").lstrip("/"))


def _is_wanted(name: str) -> bool:
    return name.lower() in MAT + BRAINVISION


def _require_small(size: int, place: str) -> None:
    if size > _MAX_GB * 2**30:
        raise InputError(f"{place} holds over {_MAX_GB} GB, so it is not Shin data. Move it away.")
