"""Trying the coordinator's port as a site would, and saying what is wrong in plain words."""

import base64
import socket
import ssl
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Literal

import httpx

from fedeeg import VERSION
from fedeeg.system.private import exposure
from study.network.enrolment import Invitation

# The first two are Flower's. The others are the front's own.
KEY_HEADER, SIGNED_AT_HEADER = "flwr-public-key", "flwr-timestamp"
VERSION_HEADER, TIME_HEADER, ADMITTED_HEADER = "fedeeg-version", "fedeeg-time", "fedeeg-admitted"
FLOWER_VERSION = "1.42.0"
WARNING_DAYS = 30
_AHEAD, _BEHIND = 5, 300  # seconds by which Flower lets a node's clock differ
TIMEOUT = 10
# OpenSSL's reasons for rejecting a certificate.
_NOT_YET_VALID, _EXPIRED, _OTHER_HOST, _OTHER_IP = 9, 10, 62, 64


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "warning", "problem"]
    text: str


def problems(findings: Iterable[Finding]) -> list[str]:
    return [finding.text for finding in findings if finding.level == "problem"]


def clock_fault(ahead: float) -> str | None:
    """`ahead` is the site's clock less the coordinator's, in seconds."""
    if -_BEHIND < ahead < _AHEAD:
        return None
    return f"{abs(ahead):.0f} s {'ahead of' if ahead > 0 else 'behind'} the coordinator's"


def check_installation(private_files: Iterable[Path]) -> Iterator[Finding]:
    if (found := metadata.version("flwr")) != FLOWER_VERSION:
        yield Finding(
            "problem",
            f"Version mismatch: Flower is {found}. Run pip install flwr=={FLOWER_VERSION}",
        )
    for path in private_files:
        if path.exists() and (warning := exposure(path)):
            yield Finding("warning", warning)


def check_connection(invitation: Invitation, key: str | None = None) -> list[Finding]:
    """Sends the time, our version and the public `key`, and nothing else."""
    trust = ssl.create_default_context(cadata=invitation.authority)
    headers = {VERSION_HEADER: VERSION, SIGNED_AT_HEADER: datetime.now(UTC).isoformat()}
    headers |= {KEY_HEADER: base64.b64encode(key.encode()).decode()} if key else {}
    url = f"https://{invitation.address}/v1/fleet/get-run"
    try:
        with (
            httpx.Client(verify=trust, timeout=TIMEOUT) as client,
            client.stream("POST", url, headers=headers) as response,
        ):
            tls = response.extensions["network_stream"].get_extra_info("ssl_object")
            expires = ssl.cert_time_to_seconds(tls.getpeercert()["notAfter"])
            return list(_read_answer(invitation, response.headers, expires, asked=bool(key)))
    except httpx.HTTPError as error:
        return [Finding("problem", explain(error, invitation.address))]


def _read_answer(
    invitation: Invitation, headers: httpx.Headers, expires: float, *, asked: bool
) -> Iterator[Finding]:
    days = (expires - time.time()) / 86_400
    yield Finding("ok", f"{invitation.address} answers, with a certificate for that name.")
    if days < WARNING_DAYS:
        yield Finding("warning", f"The certificate expires in {days:.0f} days. Have it renewed.")
    try:
        version, ahead = headers[VERSION_HEADER], time.time() - float(headers[TIME_HEADER])
    except (KeyError, ValueError):
        yield Finding("problem", "What answers is not fedeeg. Behind a proxy, is it running?")
        return
    if version == VERSION:
        yield Finding("ok", f"Both sides run fedeeg {VERSION}.")
    else:
        both = f"fedeeg {VERSION} here, and {version!r:.20} at the coordinator"
        yield Finding("problem", f"Version mismatch: {both}. Install the same on both.")
    if fault := clock_fault(ahead):
        yield Finding(
            "problem",
            f"Clock skew: this clock is {fault}. Have both computers set their time automatically.",
        )
    else:
        yield Finding("ok", "The clocks agree.")
    if asked and headers.get(ADMITTED_HEADER) == "yes":
        yield Finding("ok", "This site's key is admitted.")
    elif asked:
        remedy = "Ask the coordinator to admit it, or whether it was revoked."
        yield Finding("problem", f"This site's key is not admitted. {remedy}")


def explain(error: BaseException, address: str) -> str:
    cause: BaseException | None = error
    while cause and not isinstance(cause, OSError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return _explain_certificate(cause, address)
    if isinstance(cause, socket.gaierror):
        return f"Wrong host name: {address} cannot be found. Check it with your IT department."
    if isinstance(cause, ConnectionRefusedError):
        return f"The port at {address} is closed. The coordinator is not running, or not there."
    if isinstance(error, httpx.TimeoutException):
        return f"{address} gave no answer in {TIMEOUT} s. A firewall may have closed the port."
    if isinstance(cause, ssl.SSLError):
        return f"What listens at {address} does not speak TLS. Is it the right port?"
    return f"{address} cannot be reached: {error}."


def _explain_certificate(error: ssl.SSLCertVerificationError, address: str) -> str:
    renew = "The coordinator must run fedeeg-server renew"
    if error.verify_code == _EXPIRED:
        return f"The certificate of {address} has expired, or this clock is wrong. {renew}."
    if error.verify_code == _NOT_YET_VALID:
        return f"Clock skew: the certificate of {address} is not valid yet. Correct this clock."
    if error.verify_code in (_OTHER_HOST, _OTHER_IP):
        return f"Wrong host name: the certificate is not for {address}. {renew} with --address."
    return (
        f"The certificate of {address} is not from the invitation's authority "
        f"({error.verify_message}). Ask for a new invitation, and ask your IT department whether a "
        "proxy decrypts connections."
    )
