"""Changing a TOML file from a page, without losing its comments or somebody else's edit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError

from fedeeg.atomic import write_atomically
from fedeeg.digest import digest_of
from fedeeg.errors import InputError
from fedeeg.text import CODE_PAGE, decode


def version_of(path: Path) -> str:
    """A form carries this for the file as it showed it."""
    return digest_of([path.read_bytes() if path.exists() else b""])[:16]


@contextmanager
def editing(
    path: Path, version: str, check: Callable[[dict], object], *, blank: str = ""
) -> Iterator[tomlkit.TOMLDocument]:
    """The file's document, which is saved once `check` has passed its changed keys.

    A file that is not there yet starts as `blank`.
    """
    content = path.read_bytes() if path.exists() else blank.encode(errors="replace")
    if version_of(path) != version:
        raise InputError(
            f"{path.name} was changed in another tab or an editor, so this was not saved. Reload "
            "the page, and make your change again."
        )
    try:
        document = tomlkit.parse(decode(content, name=str(path), errors=CODE_PAGE))
    except TOMLKitError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend it in an editor.") from error
    yield document
    text = document.as_string()
    check(tomlkit.parse(text).unwrap())
    write_atomically(path, (text.replace("\n", "\r\n") if b"\r\n" in content else text).encode())
