"""Creating a federation, opening it, and renewing its certificate."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.system.private import private_folder
from server.enrolment import certificates
from server.enrolment.roster import Roster
from study.audit import Log
from study.file import flat_toml
from study.network.address import Address, parse_address
from study.network.enrolment import HostPort, Invitation, PlainName, checked_name, read_flat_toml
from study.network.identity import fingerprint
from study.schema import Table

SETTINGS = "federation.toml"


class Settings(Table):
    #: The version of this format.
    format: Literal[1] = 1
    #: The name that sites see in their invitations.
    name: PlainName
    #: Where sites connect, as `HOST:PORT`. Change it with `renew`.
    address: HostPort
    #: Where the coordinator listens, if a proxy is in between. Without it, that is the address's
    #: port on every interface, or on loopback for a loopback address.
    listen: HostPort | None = None
    #: The largest reply that a site may send, in MB.
    max_message_mb: Annotated[int, Field(ge=1, le=2000)] = 256


@dataclass(frozen=True)
class OwnCertificate:
    certificate: Path
    key: Path
    authority: Path | None  # None keeps the one that sites trust now


def own_certificate(
    certificate: Path | None, key: Path | None, authority: Path | None
) -> OwnCertificate | None:
    if certificate and key:
        return OwnCertificate(certificate, key, authority)
    if certificate or key or authority:
        raise InputError("Your own certificate needs both --certificate and --key.")
    return None


@dataclass(frozen=True)
class Federation:
    path: Path
    unsaved: Settings | None = None

    @cached_property
    def settings(self) -> Settings:
        """Read when needed, so that a mistake in them cannot keep a site from being revoked."""
        return self.unsaved or read_flat_toml(self.path / SETTINGS, Settings)

    @cached_property
    def audit(self) -> Log:
        return Log(self.path / "audit.jsonl")

    @cached_property
    def roster(self) -> Roster:
        return Roster(self.path / "sites.json", self.audit)

    @property
    def certificate(self) -> Path:
        return self.path / "server.pem"

    @property
    def authority(self) -> Path:
        return self.path / "authority.pem"

    @property
    def authority_key(self) -> Path:
        return self.path / "authority.key"

    @property
    def address(self) -> Address:
        return parse_address(self.settings.address)

    @property
    def listen(self) -> Address:
        if self.settings.listen or self.address.is_loopback:
            return parse_address(self.settings.listen or self.settings.address)
        return Address("::" if ":" in self.address.host else "0.0.0.0", self.address.port)

    @property
    def invitation(self) -> Invitation:
        authority = certificates.read_certificates(self.authority).decode()
        name, address = self.settings.name, self.settings.address
        return Invitation(federation=name, address=address, authority=authority)


def open_federation(path: Path) -> Federation:
    if not (path / SETTINGS).is_file():
        raise InputError(f"{path} is not a federation. Create one with fedeeg-server init.")
    return Federation(path)


def create_federation(
    path: Path,
    *,
    address: str,
    name: str | None = None,
    listen: str | None = None,
    own: OwnCertificate | None = None,
) -> Federation:
    if (path / SETTINGS).exists():
        raise InputError(
            f"{path} is a federation already. Go on with invite, or use renew for a new "
            "certificate."
        )
    settings = Settings(
        name=checked_name(path.resolve().name if name is None else name),
        address=str(parse_address(address)),
        listen=listen and str(parse_address(listen)),
    )
    federation = Federation(path, settings)
    ours = (federation.certificate, federation.authority, federation.authority_key)
    if there := [file for file in ours if file.exists()]:
        raise InputError(f"{there[0]} would be replaced. Name a new folder.")
    return _certify(federation, own, event="created")


def renew(federation: Federation, address: str | None, own: OwnCertificate | None) -> Federation:
    changes = {"address": str(parse_address(address))} if address else {}
    renewed = Federation(federation.path, federation.settings.model_copy(update=changes))
    if not own and not federation.authority_key.exists():
        raise InputError(
            f"{federation.authority_key} is not here, so fedeeg cannot issue the certificate. "
            "Put it back, or give a certificate of your own with --certificate and --key."
        )
    if not federation.authority.exists() and not (own and own.authority):
        raise InputError(f"{federation.authority} is missing. Any invitation.toml holds a copy.")
    return _certify(renewed, own, event="renewed")


def _certify(federation: Federation, own: OwnCertificate | None, *, event: str) -> Federation:
    """Nothing is written unless a site would accept the certificate."""
    if federation.address.ip and federation.address.ip.is_unspecified:
        raise InputError(f"Sites cannot connect to {federation.address}. Give this machine's name.")
    key, new_key = b"", b""
    if own and own.authority:
        authority = certificates.read_certificates(own.authority)
    elif federation.authority.exists():
        authority = federation.authority.read_bytes()
        key = b"" if own else federation.authority_key.read_bytes()
    elif own:
        raise InputError("Give --authority too: the root certificate that sites are to trust.")
    else:
        new_key, authority = certificates.new_authority()
    server = (
        certificates.read_own(own.certificate, own.key)
        if own
        else certificates.issue(key or new_key, federation.address)
    )
    if why := certificates.rejection(server, authority, federation.address):
        raise InputError(f"Sites would refuse this certificate for {federation.address}: {why}.")
    private_folder(federation.path)
    if new_key:
        write_atomically(federation.authority_key, new_key, private=True)
    write_atomically(federation.authority, authority)
    write_atomically(federation.certificate, server, private=True)
    write_atomically(federation.path / "invitation.toml", flat_toml(federation.invitation))
    settings = federation.path / SETTINGS
    if not settings.exists() or read_flat_toml(settings, Settings) != federation.settings:
        write_atomically(settings, flat_toml(federation.settings))
    federation.audit.append(
        event,
        address=federation.settings.address,
        fingerprint=fingerprint(federation.invitation.identity),
        expires=f"{certificates.expiry(server):%Y-%m-%d}",
    )
    return federation
