"""Changing files that are open. Windows refuses to replace or delete one, where POSIX does not."""

import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeVar

from fedeeg.errors import InUseError

if sys.platform == "win32":
    from fedeeg.system import win32

T = TypeVar("T")
OPEN_FILES_ARE_LOCKED = sys.platform == "win32"
PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.8)  # a scanner lets go within these seconds
_DELETED = ".deleted"


def patiently(change: Callable[[], T], path: Path, *, wait: bool = True) -> T:
    """Try again while another program has `path` open."""
    pauses = list(PAUSES) if wait else []
    while True:
        try:
            return change()
        except PermissionError as error:
            if not OPEN_FILES_ARE_LOCKED:
                raise
            if not pauses:
                raise InUseError(error.errno, InUseError.WHY, str(path)) from error
        time.sleep(pauses.pop(0))


def move(source: Path, target: Path) -> Path:
    return patiently(partial(source.replace, target), target if target.exists() else source)


def open_removable(path: Path) -> BinaryIO:
    """For reading, without standing in the way of `remove`."""
    if sys.platform == "win32":
        return open(path, "rb", opener=lambda name, _: win32.open_deletable(name))
    return path.open("rb")


def remove(path: Path) -> None:
    """Delete a file or a folder, or raise. What is still open goes when its reader ends."""
    files = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
    for file in files if path.is_dir() and not path.is_symlink() else [path]:
        with suppress(FileNotFoundError):
            patiently(partial(_unlink, file, path.parent), file)
    shutil.rmtree(path, ignore_errors=True)


def _unlink(file: Path, waiting_room: Path) -> None:
    if sys.platform != "win32":
        file.unlink()
    elif file.suffix == _DELETED:  # Windows refuses a second request, unless a power cut lost it
        with suppress(PermissionError):
            win32.delete_once_closed(file)
    else:  # it keeps its name until it is closed, so it gets one that is in nobody's way
        win32.delete_once_closed(file.rename(waiting_room / f"{secrets.token_hex(8)}{_DELETED}"))


def change_time(path: Path) -> int:
    """It moves even if an edit restores the modification time. Windows' `st_ctime` does not."""
    if sys.platform == "win32":
        return win32.change_time(path)
    return path.stat().st_ctime_ns
