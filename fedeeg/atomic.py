"""Writing a file whole or not at all."""

import itertools
import os
import secrets
from contextlib import suppress
from pathlib import Path

from fedeeg.errors import InUseError
from fedeeg.system.files import move, patiently
from fedeeg.system.private import create_private


def write_atomically(path: Path, content: bytes, *, private: bool = False) -> None:
    """A `private` file is never readable by others, not even while it is written."""
    _write(path, content, private=private, wait=True)


def write_unless_open(path: Path, content: bytes) -> bool:
    """For a writer that cannot wait. False if another program has the file open."""
    with suppress(InUseError):
        _write(path, content, private=False, wait=False)
        return True
    return False


def _write(path: Path, content: bytes, *, private: bool, wait: bool) -> None:
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb", opener=create_private if private else None) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: partial.replace(path), path, wait=wait)
        _sync_folder(path.parent)
    except InUseError:
        raise
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):  # a scanner may have this one open
            partial.unlink()


def _sync_folder(folder: Path) -> None:
    """So that the new name survives a power cut. Windows and some file systems cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def move_aside(folder: Path) -> Path:
    """To the first free name like `folder-earlier-1`."""
    names = (folder.with_name(f"{folder.name}-earlier-{n}") for n in itertools.count(1))
    return move(folder, next(name for name in names if not name.exists()))
