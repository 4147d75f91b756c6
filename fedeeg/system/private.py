"""Files and folders that other users cannot read. On Windows a mode protects nothing."""

import os
import re
import stat
import sys
from pathlib import Path

if sys.platform == "win32":
    from fedeeg.system import win32

# The system, administrators and the owner, who could take any file anyway, as root can.
_TRUSTED = ("SY", "BA", "LA", "OW", "CO")


def _own_access(account: str, *, folder: bool = False) -> str:
    """An access list that inherits nothing. A folder hands it down."""
    down = "OICI" * folder
    return "D:P" + "".join(f"(A;{down};FA;;;{who})" for who in (account, "SY", "BA"))


def create_private(name: str, flags: int) -> int:
    """An `opener` for the mode "xb"."""
    if sys.platform == "win32":
        return win32.create_file(name, _own_access(win32.account()))
    return os.open(name, flags, 0o600)


def private_folder(path: Path) -> None:
    """Make it, unless it exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        if sys.platform == "win32":
            win32.create_folder(path, _own_access(win32.account(), folder=True))
        else:
            path.mkdir(mode=0o700)
    except OSError:
        if not path.is_dir():
            raise


def exposure(path: Path) -> str | None:
    """A warning with its remedy, if other users can read the file."""
    if sys.platform == "win32":
        return exposure_by_list(path, win32.access_list(path), win32.account())
    if stat.S_IMODE(path.stat().st_mode) & 0o077:
        return f"Other users can read {path}. Run chmod 600 on it."
    return None


def exposure_by_list(path: Path, access: str, account: str) -> str | None:
    if "D:" not in access or "NO_ACCESS_CONTROL" in access:
        return f"Other users can read {path}, which has no access list. Keep it on an NTFS drive."
    allowed = re.findall(r"\(X?A;(?:[^;]*;){4}([^;)]+)", access)
    if set(allowed) <= {account, *_TRUSTED}:
        return None
    return (
        f'Other users can read {path}. Run icacls "{path}" /reset and then '
        f'icacls "{path}" /inheritance:r /grant:r "*{account}:F"'
    )
