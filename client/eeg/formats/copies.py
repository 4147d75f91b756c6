"""Files that a browser, a file manager or an editor renamed: `a (1).csv`, `a.csv.txt`."""

import filecmp
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from client.eeg.formats.source import warn
from fedeeg.errors import InputError, abridge

_COPY = "(?:copy|kopie|copie|copia|cópia|kopia|kopi|копия|副本|コピー|복사본)"
_MARK = re.compile(
    rf"^(?:copy of|kopie von|copie de|copia de) |(?<=[^/])(?: ?\(\d{{1,3}}\)| \((?:\w+ )?{_COPY}"
    rf"(?: \d+)?\)| (?:[-–—] )?{_COPY}(?: \d+)?)+(?=[._]|$)",
    re.IGNORECASE,
)
_DOUBLED = re.compile(
    r"(\.(?:csv|tsv|txt|json|vmrk))(?:\.(?:csv|tsv|txt))+(?=(?:\.gz)?$)|(\.\w+)\2$", re.IGNORECASE
)


def _one_ending(name: str) -> str:
    return _DOUBLED.sub(lambda found: found[1] or found[2], name)


@lru_cache(maxsize=2**17)  # each recording asks about every file beside it
def original_name(name: str) -> str:
    """A file's name without the mark of a copy, and without an ending added to its own."""
    return _one_ending(_MARK.sub("", name))


def without_ending(file: str) -> str:
    """`a.csv.gz` and `a.csv.txt` give `a`. The mark of a copy stays: it may tell people apart."""
    return re.sub(r"(?<=[^/])\.[^./]+?(\.gz)?$", "", _one_ending(file), flags=re.IGNORECASE)


def _mark(path: Path) -> str:
    return "".join(_MARK.findall(path.name)).replace(" ", "").lower()


def _same(first: Path, second: Path) -> bool:
    return filecmp.cmp(first, second, shallow=False)


def copies_beside(path: Path, name: str) -> list[Path]:
    """The files beside `path` that have this name, or had it before they were copied."""
    wanted = original_name(name).lower()
    return files_beside(path, lambda original: original.lower() == wanted)


def files_beside(path: Path, fits: Callable[[str], object]) -> list[Path]:
    """The files beside `path` whose original name `fits`."""
    beside = path.parent.iterdir() if path.parent.is_dir() else ()
    return sorted(file for file in beside if fits(original_name(file.name)) and file.is_file())


def choose_copy(owner: Path, copies: list[Path], *, quiet: bool = False) -> Path | None:
    """Of the copies of one companion file, that which belongs to `owner`.

    `a (1).csv` and `a (2).csv` can be different recordings, so neither gets the other's.
    Unless `quiet`, a differing copy that is passed over is warned of.
    """
    if not copies:
        return None
    rivals = [file for file in copies_beside(owner, owner.name) if file not in (owner, *copies)]
    own = [file for file in copies if _mark(file) == _mark(owner)]
    if not own:
        rivals = [rival for rival in rivals if not (owner.is_file() and _same(rival, owner))]
    taken, marks = set(map(_mark, rivals)), set(map(_mark, copies))
    free = [file for file in copies if _mark(file) not in taken]
    if not (fitting := own or free):
        warn(f"{copies[0].name} was not read with it, because it is named like another recording.")
        return None
    chosen = min(fitting, key=lambda file: len(file.name))
    others = [file.name for file in free if file != chosen and not _same(file, chosen)]
    is_exact = bool(own) and _one_ending(chosen.name) == chosen.name
    if others and not is_exact:
        raise InputError(
            f"{owner}: {abridge([chosen.name, *others], 4)} are named as copies of one file, and "
            "they differ. Keep the right one, and move the others away."
        )
    if not own and (lacking := [rival.name for rival in rivals if _mark(rival) not in marks]):
        raise InputError(
            f"{chosen} could belong to {owner.name} or {lacking[0]}. Name it like its recording."
        )
    if others and not quiet:
        warn(f"{chosen.name} was read, and not {abridge(others, 4)}, which differs from it.")
    elif not own:
        warn(f"{chosen.name} was read, although its name is that of another copy.")
    return chosen


def find_copy(owner: Path, name: str) -> Path | None:
    """The file of that name beside `owner`, in any letter case and even if renamed as a copy."""
    return choose_copy(owner, copies_beside(owner, name))
