"""The files that a member of a federation keeps."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from client.dataset.discovery import HOME
from client.federation.membership.policy import Policy
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from study.audit import Log
from study.network import identity
from study.network.enrolment import Invitation, Request, read_flat_toml


def read_key(path: Path) -> identity.PrivateKey:
    try:
        key = serialization.load_ssh_private_key(path.read_bytes(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, identity.PrivateKey):
        raise InputError(f"{path} is damaged. Restore it, or join with --new-key.")
    return key


def write_key(path: Path, key: identity.PrivateKey) -> None:
    form, plain = serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
    write_atomically(path, key.private_bytes(serialization.Encoding.PEM, form, plain), private=True)


@dataclass(frozen=True)
class Home:
    """Files are read anew each time, so that a running site follows what its people decide."""

    folder: Path  # of the recordings

    @property
    def path(self) -> Path:
        return self.folder / HOME

    @property
    def key_file(self) -> Path:
        return self.path / "site.key"

    @property
    def key(self) -> identity.PrivateKey:
        return read_key(self.key_file)

    @property
    def invitation(self) -> Invitation:
        return read_flat_toml(self.path / "invitation.toml", Invitation)

    @property
    def identity_file(self) -> Path:
        """A copy of request.toml, which people tend to move when they send it."""
        return self.path / "identity.toml"

    @property
    def application_file(self) -> Path:
        """A request that was sent, and whose answer has not been confirmed."""
        return self.path / "application.json"

    @property
    def request(self) -> Request:
        return read_flat_toml(self.identity_file, Request)

    @property
    def policy(self) -> Policy:
        return read_flat_toml(self.path / "policy.toml", Policy)

    @cached_property
    def name(self) -> str:
        return self.request.site

    @cached_property
    def audit(self) -> Log:
        return Log(self.path / "audit.jsonl")

    @cached_property
    def ledger(self) -> Log:
        return Log(self.path / "ledger.jsonl")

    @property
    def has_joined(self) -> bool:
        return (self.path / "invitation.toml").is_file()


def open_home(folder: Path) -> Home:
    if not (home := Home(folder)).has_joined:
        step = "join FOLDER invitation.toml"
        if home.application_file.exists():
            step = "confirm FOLDER ANSWER, with the answer that the coordinator reads out"
        raise InputError(f"{folder} has joined no federation. Run fedeeg-site {step}")
    return home
