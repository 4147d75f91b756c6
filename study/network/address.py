"""Addresses as people type them."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from fedeeg.errors import InputError

DEFAULT_PORT = 8443
_FORM = re.compile(
    r"(?:https://)?(?:\[(?P<ip>[0-9a-f:.]+)\]|(?P<name>[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})*)\.?)"
    r"(?::(?P<port>[0-9]{1,5}))?/?"
)


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip.is_loopback if self.ip else self.host == "localhost"


def parse_address(text: str) -> Address:
    if match := _FORM.fullmatch(text.strip().lower()):
        address = Address(match["ip"] or match["name"], int(match["port"] or DEFAULT_PORT))
        numeric = match["ip"] or re.fullmatch(r"[0-9.]+", address.host)
        if 0 < address.port < 2**16 and len(address.host) < 254 and (address.ip or not numeric):
            return address
    raise InputError(
        f"{text!r:.100} is not an address. Write HOST:PORT, as in eeg.example.org:{DEFAULT_PORT}."
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
