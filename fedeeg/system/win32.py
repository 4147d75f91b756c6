"""The calls of Windows that Python lacks. Import this on Windows only."""

import _winapi
import ctypes
import msvcrt
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, wintypes
from functools import cache
from pathlib import Path
from typing import Any

assert sys.platform == "win32"  # so that type checks elsewhere pass over the rest

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_security = ctypes.WinDLL("advapi32", use_last_error=True)
_kernel.CreateFileW.restype = wintypes.HANDLE

_READ, _WRITE, _DELETE, _READ_ATTRIBUTES = 0x80000000, 0x40000000, 0x10000, 0x80
_SHARE_ALL = 7  # reading, writing and deleting
_CREATE_NEW, _OPEN_EXISTING = 1, 3
_DELETE_ON_CLOSE, _FOLDERS_TOO = 0x4000000, 0x2000000
_OWN_TOKEN, _TOKEN_USER, _ACCESS_LIST, _FILE_OBJECT, _REVISION = -4, 1, 4, 1, 1
_CONSOLE_ENDINGS = (1, 2, 6)  # Ctrl-Break, the window's closing, and a shutdown
_handlers: list[object] = []  # Windows holds only their addresses


class _Attributes(ctypes.Structure):
    _fields_ = (
        ("size", wintypes.DWORD),
        ("descriptor", wintypes.LPVOID),
        ("inherited", wintypes.BOOL),
    )


def _check(succeeded: object, path: Path | str | None = None) -> None:
    if not succeeded:
        code = ctypes.get_last_error()
        raise OSError(None, ctypes.FormatError(code).rstrip(". "), path and str(path), code)


@contextmanager
def _allocated(kind: Any) -> Iterator[Any]:
    """A pointer that a call fills, and that its caller must free."""
    pointer = kind()
    try:
        yield pointer
    finally:
        _kernel.LocalFree(pointer)


@cache
def account() -> str:
    """This user's security identifier."""
    user, size = ctypes.create_string_buffer(256), wintypes.DWORD()
    token = wintypes.HANDLE(_OWN_TOKEN)
    _check(_security.GetTokenInformation(token, _TOKEN_USER, user, len(user), byref(size)))
    with _allocated(wintypes.LPWSTR) as text:
        _check(_security.ConvertSidToStringSidW(wintypes.LPVOID.from_buffer(user), byref(text)))
        return text.value


@contextmanager
def _attributes(access: str) -> Iterator[Any]:
    with _allocated(wintypes.LPVOID) as descriptor:
        convert = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        _check(convert(access, _REVISION, byref(descriptor), None))
        yield byref(_Attributes(ctypes.sizeof(_Attributes), descriptor, False))


def access_list(path: Path) -> str:
    """In Windows' security descriptor language, SDDL."""
    with _allocated(wintypes.LPVOID) as descriptor, _allocated(wintypes.LPWSTR) as text:
        asked = str(path), _FILE_OBJECT, _ACCESS_LIST, None, None, None, None
        ctypes.set_last_error(code := _security.GetNamedSecurityInfoW(*asked, byref(descriptor)))
        _check(code == 0, path)
        convert = _security.ConvertSecurityDescriptorToStringSecurityDescriptorW
        _check(convert(descriptor, _REVISION, _ACCESS_LIST, byref(text), None), path)
        return text.value or ""


def _open(path: Path | str, rights: int, how: int, flags: int = 0, attributes: Any = None) -> int:
    asked = wintypes.DWORD(rights), _SHARE_ALL, attributes, how, flags, None
    handle = _kernel.CreateFileW(str(path), *asked)
    _check(handle != wintypes.HANDLE(-1).value, path)
    return handle


def create_file(path: str, access: str) -> int:
    """A descriptor for writing. The file has the `access` list from its first moment."""
    with _attributes(access) as attributes:
        handle = _open(path, _WRITE | _READ_ATTRIBUTES, _CREATE_NEW, attributes=attributes)
    return msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)


def create_folder(path: Path, access: str) -> None:
    with _attributes(access) as attributes:
        _check(_kernel.CreateDirectoryW(str(path), attributes), path)


def open_deletable(path: str) -> int:
    """A descriptor for reading, which lets others rename and delete the file."""
    return msvcrt.open_osfhandle(_open(path, _READ, _OPEN_EXISTING), os.O_RDONLY | os.O_NOINHERIT)


def delete_once_closed(path: Path) -> None:
    """Unlike a plain deletion, this is allowed while the file is mapped."""
    _winapi.CloseHandle(_open(path, _DELETE, _OPEN_EXISTING, _DELETE_ON_CLOSE))


def change_time(path: Path) -> int:
    handle = _open(path, _READ_ATTRIBUTES, _OPEN_EXISTING, _FOLDERS_TOO)
    times = (ctypes.c_int64 * 5)()  # created, read, written and changed, then the attributes
    try:
        asked = wintypes.HANDLE(handle), 0, times, ctypes.sizeof(times)
        _check(_kernel.GetFileInformationByHandleEx(*asked), path)
    finally:
        _winapi.CloseHandle(handle)
    return times[3]


def bytes_waiting(pipe: int) -> int:
    """Raises OSError once the other end is closed."""
    return _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe))[-2]


def wait_for_end(process: int) -> None:
    handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, process)
    _winapi.WaitForSingleObject(handle, _winapi.INFINITE)


@cache
def on_console_end(act: Callable[[], None]) -> None:
    """`act` runs in a thread of its own. When it returns, Windows ends the process."""

    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
    def handle(event: int) -> bool:
        if event in _CONSOLE_ENDINGS:
            act()
        return False

    _handlers.append(handle)
    _check(_kernel.SetConsoleCtrlHandler(handle, True))
