"""Windows' faults: the real ones there, and imitations of them elsewhere."""

import errno
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from fedeeg.system import files

only_on_windows = pytest.mark.skipif(sys.platform != "win32", reason="it needs Windows' Python")


@contextmanager
def open_in_excel(path):
    """Others can then read the file, but not write, replace or delete it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "PAUSES", (0.001, 0.001))
        with _locked(path) if sys.platform == "win32" else _as_if_locked(path, patch):
            yield


@contextmanager
def _locked(path):
    import _winapi

    share_reading = 1
    handle = _winapi.CreateFile(
        str(path), _winapi.GENERIC_READ, share_reading, 0, _winapi.OPEN_EXISTING, 0, 0
    )
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


@contextmanager
def _as_if_locked(path, patch):
    def refuse(name, touches):
        def method(self, *arguments, **options):
            if touches(self, *arguments):
                raise PermissionError(errno.EACCES, "Access is denied", str(self))
            return real(self, *arguments, **options)

        real = getattr(Path, name)
        patch.setattr(Path, name, method)

    patch.setattr(files, "OPEN_FILES_ARE_LOCKED", True)
    refuse("replace", lambda source, target: path in (source, target))
    refuse("unlink", lambda file, *_: file == path)
    refuse("open", lambda file, mode="r", *_: file == path and mode[0] != "r")
    yield
