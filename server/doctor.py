"""Checking a coordinator: its files, its port as sites see it, and who failed to get in."""

import time
from collections.abc import Iterator

from fedeeg.errors import InputError
from server.enrolment import certificates
from server.enrolment.home import Federation
from server.monitor.status import read_status
from study.network import diagnostics
from study.network.diagnostics import Finding


def examine(federation: Federation) -> Iterator[Finding]:
    yield from diagnostics.check_installation([federation.certificate, federation.authority_key])
    server, authority = federation.certificate.read_bytes(), federation.authority.read_bytes()
    if why := certificates.rejection(server, authority, federation.address):
        remedy = "Renew it under Health in the console, or run fedeeg-server renew."
        yield Finding("problem", f"Sites would refuse the certificate: {why}. {remedy}")
    else:
        expires = min(certificates.expiry(server), certificates.expiry(authority))
        soon = expires.timestamp() - time.time() < diagnostics.WARNING_DAYS * 86_400
        text = f"The certificate fits {federation.address.host}, and expires on {expires:%Y-%m-%d}."
        yield Finding("warning" if soon else "ok", text)
    try:
        yield Finding("ok", f"The audit log is whole, with {len(federation.audit.read())} entries.")
    except InputError as error:
        yield Finding("problem", str(error))
    count = len(federation.roster.admitted())
    yield Finding("ok" if count > 1 else "warning", f"Admitted sites: {count}.")
    yield from diagnostics.check_connection(federation.invitation)
    for who, why in read_status(federation).knocks.items():
        yield Finding("problem", f"{who}: {why}")
