"""The two files that people exchange to join: an invitation and a request. Neither is secret."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import AfterValidator, model_validator

from fedeeg.errors import InputError, in_file
from fedeeg.text import tidy
from study.file import read_toml
from study.network import identity
from study.network.address import parse_address
from study.schema import Table
from study.validation import validate, with_choices

FORMAT = 1
_TELLING_KEYS = {"invitation": {"address", "authority"}, "request": {"site", "key"}}
T = TypeVar("T", bound=Table)


def checked_name(name: str) -> str:
    if not 0 < len(tidy(name)) <= 100:
        raise InputError(f"{name!r:.40} cannot be a name. Use 1 to 100 visible characters.")
    return tidy(name)


def _lines(pem: str) -> str:
    """Mail programs indent text and space it out."""
    return "\n".join(line.strip() for line in pem.splitlines() if line.strip())


def _certificates(pem: str) -> str:
    try:
        found = x509.load_pem_x509_certificates(_lines(pem).encode())
    except ValueError as error:
        raise ValueError("the certificate is damaged") from error
    return "".join(one.public_bytes(Encoding.PEM).decode() for one in found)


PlainName = Annotated[str, AfterValidator(checked_name)]
HostPort = Annotated[str, AfterValidator(lambda text: str(parse_address(text)))]
PublicKey = Annotated[
    str, AfterValidator(lambda pem: identity.public_pem(identity.load_public(_lines(pem))))
]


class Invitation(Table):
    format: Literal[1] = 1
    federation: PlainName
    address: HostPort
    authority: Annotated[str, AfterValidator(_certificates)]

    @property
    def identity(self) -> str:
        """What the fingerprint covers. A public authority vouches for any host, so both count."""
        return f"{self.address}\n{self.authority}"


class Request(Table):
    format: Literal[1] = 1
    site: PlainName
    key: PublicKey
    signature: str  # by the key, so that the name cannot be changed on the way

    @classmethod
    def signed(cls, site: str, key: identity.PrivateKey) -> Self:
        signature = identity.sign(key, "request", json.dumps(site).encode())
        return cls(site=site, key=identity.public_pem(key), signature=signature.hex())

    @property
    def fingerprint(self) -> str:
        return identity.fingerprint(self.key)

    @model_validator(mode="after")
    def _genuine(self) -> Self:
        signature = bytes.fromhex(self.signature)
        if not identity.is_signed(self.key, "request", json.dumps(self.site).encode(), signature):
            raise ValueError("it was changed after the site made it. Ask for a new copy")
        return self


def read_flat_toml(path: Path, kind: type[T]) -> T:
    """A TOML file without tables, such as the two above."""
    what = kind.__name__.lower()
    keys = read_toml(path, what=what, newest=FORMAT)
    if what in _TELLING_KEYS and not set(keys) & _TELLING_KEYS[what]:
        raise InputError(f"{path} is no {what}. That file is usually named {what}.toml.")
    if not keys:  # a policy that was emptied by accident must not become the default one
        raise InputError(f"{path} sets nothing. Restore it, or write format = 1 in it.")
    with in_file(path):
        return validate(kind, with_choices(kind, keys), what=what)
