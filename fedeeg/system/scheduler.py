"""Having Windows' Task Scheduler start one of our commands after every restart."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.sax.saxutils import escape

from fedeeg.errors import InputError

if sys.platform == "win32":
    from fedeeg.system import win32

# Left to its defaults, a task is ended after three days, and whenever a laptop is unplugged.
_TASK = """\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>{description}</Description></RegistrationInfo>
  <Triggers>{trigger}</Triggers>
  <Principals>
    <Principal id="Owner"><UserId>{account}</UserId><LogonType>{logon}</LogonType></Principal>
  </Principals>
  <Settings>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
  </Settings>
  <Actions Context="Owner">
    <Exec><Command>{python}</Command><Arguments>{arguments}</Arguments></Exec>
  </Actions>
</Task>
"""


def schedule(name: str, description: str, arguments: Sequence[str], *, at_boot: bool) -> None:
    """Run this Python with `arguments`, as this user and without a window: now, and from now on."""
    account, windowless = _account(), Path(sys.executable).with_name("pythonw.exe")
    at_sign_in = f"<LogonTrigger><UserId>{account}</UserId></LogonTrigger>"
    task = _TASK.format(
        description=escape(description),
        trigger="<BootTrigger/>" if at_boot else at_sign_in,
        account=account,
        logon="S4U" if at_boot else "InteractiveToken",  # neither stores a password
        python=escape(str(windowless) if windowless.exists() else sys.executable),
        arguments=escape(subprocess.list2cmdline(arguments)),
    )
    remedy = "Run this in a terminal that was opened with Run as administrator."
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (path := Path(folder, "task.xml")).write_text(task, "utf-16")
        _ask("/Create", name, "/XML", str(path), "/F", remedy=remedy)
    _end(name)  # an earlier one may run with other options
    _ask("/Run", name, remedy="It is registered all the same, and starts after a restart.")


def unschedule(name: str) -> None:
    _end(name)
    remedy = "Check the folder's name. A task that starts at boot needs Run as administrator."
    _ask("/Delete", name, "/F", remedy=remedy)


def _end(name: str) -> None:
    with suppress(InputError):  # it is not running
        _ask("/End", name, remedy="")


def _account() -> str:
    if sys.platform == "win32":
        return win32.account()
    raise NotImplementedError


def _ask(verb: str, name: str, *more: str, remedy: str) -> None:
    command = ["schtasks", verb, "/TN", name, *more]
    done = subprocess.run(command, capture_output=True, encoding="oem", errors="replace")
    if done.returncode:
        said = " ".join((done.stderr or done.stdout).split())
        raise InputError(f"Windows' Task Scheduler refused: {said} {remedy}")
