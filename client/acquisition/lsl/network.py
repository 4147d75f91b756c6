"""Loading liblsl so that it talks only to this machine and to hosts that the user names.

Left to itself, it broadcasts and multicasts its searches across the site's network.
"""

import os
import re
import socket
from collections.abc import Sequence
from typing import Any

from fedeeg.errors import InputError

# A search sent to the shared port reaches only one of a machine's outlets, so this machine is a
# known peer too: each of LSL's own ports is then asked.
_CONFIGURATION = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}
[lab]
KnownPeers = {{{peers}}}
SessionID = {session}
[tuning]
MulticastMinRTT = 0.05
[log]
level = -3
"""


def load_lsl(hosts: Sequence[str] = ()) -> Any:
    """pylsl. liblsl reads its configuration once, so this must come before any other use of it."""
    # liblsl falls back to its defaults on a line that it cannot parse, so none is passed as typed.
    session = os.environ.get("FEDEEG_LSL_SESSION") or "default"
    if not re.fullmatch(r"[\w.-]{1,64}", session, re.ASCII):
        raise InputError("FEDEEG_LSL_SESSION may hold only letters, digits, '.', '-' and '_'.")
    peers = ", ".join(dict.fromkeys(["127.0.0.1", *map(_address, hosts)]))
    try:
        import pylsl

        pylsl.set_config_content(_CONFIGURATION.format(peers=peers, session=session))
    except ImportError as error:
        raise InputError(
            'Streams need Lab Streaming Layer. In fedeeg\'s folder, run: pip install ".[live]"'
        ) from error
    except (RuntimeError, AttributeError) as error:
        raise InputError(
            "liblsl is missing, or too old to be kept to this machine. Unset PYLSL_LIB if it is "
            "set, and run: pip install --upgrade pylsl"
        ) from error
    return pylsl


def _address(host: str) -> str:
    remedy = "Give the name or IPv4 address of the computer that sends the stream."
    if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII):
        raise InputError(f"--host {host!r} is not the name of a computer. {remedy}")
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--host {host} was not found. {remedy}") from error
