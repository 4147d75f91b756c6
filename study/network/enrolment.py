"""What people exchange to join: an invitation and a request."""

import json
import re
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import AfterValidator, model_validator

from fedeeg.errors import InputError, in_file
from fedeeg.text import CODE_PAGE, decode, tidy
from study.file import read_toml
from study.network import identity
from study.network.address import parse_address
from study.schema import Table
from study.validation import validate, with_choices

FORMAT = 1
_TELLING_KEYS = {"invitation": {"address", "authority"}, "request": {"site", "key"}}
_RETYPED = str.maketrans("\u201c\u201d\u201e", '"""')
_MAILED = re.compile(
    r"""\bformat = 2 federation = "(?P<federation>.{1,400}?)" address = "(?P<address>[^"]+)" """
    r'''authority = """(?P<authority>[^"]+)""" site = "(?P<site>.{1,400}?)" '''
    r'''expires = "(?P<expires>[^"]+)" secret = "(?P<secret>[^"]+)"'''
)
T = TypeVar("T", bound=Table)
R = TypeVar("R")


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


def _hex(text: str) -> str:
    if not re.fullmatch("[0-9a-f]{64}", digits := "".join(text.lower().split())):
        raise ValueError("it is damaged, since it should be 64 hexadecimal digits")
    return digits


Hex = Annotated[str, AfterValidator(_hex)]
PlainName = Annotated[str, AfterValidator(checked_name)]
HostPort = Annotated[str, AfterValidator(lambda text: str(parse_address(text)))]
PublicKey = Annotated[
    str, AfterValidator(lambda pem: identity.public_pem(identity.load_public(_lines(pem))))
]


class _Coordinator(Table):
    format: int
    federation: PlainName
    address: HostPort
    authority: Annotated[str, AfterValidator(_certificates)]

    @property
    def identity(self) -> str:
        """What the fingerprint covers. A public authority vouches for any host, so both count."""
        return f"{self.address}\n{self.authority}"


class Invitation(_Coordinator):
    """The same for every site, and no secret."""

    format: Literal[1] = 1


class OneTimeInvitation(_Coordinator):
    """Whoever holds it can ask to join, once."""

    format: Literal[2] = 2
    site: PlainName
    expires: PlainName  # for its reader. The coordinator goes by its own record
    secret: Hex

    @property
    def common(self) -> Invitation:
        return Invitation(
            federation=self.federation, address=self.address, authority=self.authority
        )

    @property
    def file_name(self) -> str:
        words = re.findall(r"\w+", self.site.lower()[:40])
        return "-".join(["invitation", *words]) + ".toml"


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
    """A TOML file without tables, such as those above."""
    what = kind.__name__.lower()
    keys = read_toml(path, what=what, newest=FORMAT)
    if what in _TELLING_KEYS and not set(keys) & _TELLING_KEYS[what]:
        raise InputError(f"{path} is no {what}. That file is usually named {what}.toml.")
    if not keys:  # a policy that was emptied by accident must not become the default one
        raise InputError(f"{path} sets nothing. Restore it, or write format = 1 in it.")
    with in_file(path):
        return validate(kind, with_choices(kind, keys), what=what)


def _in_mail(text: str) -> OneTimeInvitation:
    """Among greetings, and quoted, wrapped, repeated or with curly quotes."""
    words = " ".join(re.sub(r"(?m)^[>\s]+", "", text).translate(_RETYPED).split())
    found = []
    for match in _MAILED.finditer(words):
        keys = {key: re.sub(r'\\(["\\])', r"\1", v) for key, v in match.groupdict().items()}
        keys["authority"] = re.sub(r"(?<!BEGIN)(?<!END) ", "\n", keys["authority"])
        found.append(validate(OneTimeInvitation, keys, what="invitation"))
    if not found:
        raise InputError(
            'There is no whole invitation. Copy all of it, from "format" to the end of its last '
            "line, or ask the coordinator for it as a file."
        )
    if any(one != found[0] for one in found):
        raise InputError("There are several invitations. Give only this site's newest one.")
    return found[0]


def read_invitation(path: Path) -> Invitation | OneTimeInvitation:
    try:
        keys = read_toml(path, what="invitation", newest=2)
    except InputError as error:
        if not isinstance(error.__cause__, tomllib.TOMLDecodeError):
            raise
        with in_file(path):
            return _in_mail(decode(path.read_bytes(), name=str(path), errors=CODE_PAGE))
    if keys.get("format") != 2 and "secret" not in keys:
        return read_flat_toml(path, Invitation)
    with in_file(path):
        return validate(OneTimeInvitation, keys, what="invitation")


def read_request(path: Path) -> Request:
    return read_flat_toml(path, Request)


def read_upload(name: str, content: bytes, read: Callable[[Path], R]) -> R:
    """What was uploaded or pasted, through the reader of such files."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "upload")).write_bytes(content)
        try:
            return read(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name[:100])) from error
