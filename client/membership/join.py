"""Joining a federation."""

from pathlib import Path

from cryptography.hazmat.primitives import serialization

from client.membership.approvals import Approvals
from client.membership.home import Home
from client.membership.policy import DRAFT
from client.privacy.ledger import Ledger
from models.atomic import write_atomically
from models.errors import InputError
from study.network import identity
from study.network.papers import Invitation, Request, checked_name, to_bytes


def join(folder: Path, invitation: Invitation, *, name: str, new_key: bool = False) -> Home:
    """Joining again keeps the key, the policy and the records."""
    home, name = Home(folder), checked_name(name)
    home.path.mkdir(mode=0o700, exist_ok=True)
    if not _is_member(home, invitation):
        for offer in (approvals := Approvals(home)).listed():  # they were given to someone else
            if offer.approved:
                approvals.withdraw(offer.hash)
    if not home.has_joined and not home.audit.read():  # a ledger is never begun a second time
        Ledger(home).open()
    if new_key or not home.key_file.exists():
        form, plain = serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
        content = identity.new_key().private_bytes(serialization.Encoding.PEM, form, plain)
        write_atomically(home.key_file, content, private=True)
    if not (home.path / "policy.toml").exists():
        write_atomically(home.path / "policy.toml", DRAFT.encode())
    request = Request.signed(name, home.key)
    for path in (home.identity_file, home.path / "request.toml"):
        write_atomically(path, to_bytes(request))
    home.audit.append(
        "joined",
        address=invitation.address,
        federation=identity.fingerprint(invitation.identity),
        name=name,
        fingerprint=request.fingerprint,
    )
    write_atomically(home.path / "invitation.toml", to_bytes(invitation))
    return home


def _is_member(home: Home, invitation: Invitation) -> bool:
    try:
        return home.invitation.identity == invitation.identity
    except InputError:  # none yet, or a damaged one
        return False
