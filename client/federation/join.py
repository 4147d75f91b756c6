"""Joining a federation."""

from pathlib import Path

from cryptography.hazmat.primitives import serialization

from client.dataset.folder import open_folder
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.membership.policy import DRAFT
from client.federation.privacy.ledger import Ledger
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.processes import is_running
from fedeeg.system.private import private_folder
from study.file import flat_toml
from study.network import identity
from study.network.enrolment import Invitation, Request, checked_name, read_flat_toml
from study.network.identity import FingerprintCheck


def accept_invitation(
    folder: Path, file: Path, *, name: str | None, new_key: bool, check: FingerprintCheck
) -> str:
    """Join once `check` has passed the coordinator's fingerprint. Returns what to do next."""
    invitation, home = read_flat_toml(file, Invitation), Home(folder)
    if not folder.is_dir():
        raise InputError(f"There is no folder at {folder}. Name the one with your recordings.")
    if home.has_joined and is_running(home.path):
        raise InputError("This site is running. Stop it before you join again.")
    if name is None:
        name = home.name if home.identity_file.exists() else open_folder(folder).name
    check(invitation.identity, f"{invitation.federation} at {invitation.address}")
    approved = [offer for offer in Approvals(home).listed() if offer.approved]
    home = join(folder, invitation, name=name, new_key=new_key)
    lapsed = any(Approvals(home).state(offer.study) != "approved" for offer in approved)
    return (
        f"Joined as {home.name}. Your terms are in {home.path / 'policy.toml'}.\n"
        f"Unless this key is admitted already, send {home.path / 'request.toml'} to the "
        f"coordinator. Tell them its fingerprint by another way:\n  {home.request.fingerprint}"
        + "\nThe invitation changed, so approve your running studies again."
        * lapsed
    )


def join(folder: Path, invitation: Invitation, *, name: str, new_key: bool = False) -> Home:
    """Joining again keeps the key, the policy and the records."""
    home, name = Home(folder), checked_name(name)
    private_folder(home.path)
    if not _is_member(home, invitation):
        for offer in (approvals := Approvals(home)).listed():  # they were given to someone else
            if offer.approved:
                approvals.withdraw(offer.hash)
    # A ledger is never begun a second time. The console logs what is done before joining, too.
    is_new = not home.has_joined and all(e["event"] == "console" for e in home.audit.read())
    opened = {"ledger": Ledger(home).open()} if is_new else {}
    if new_key or not home.key_file.exists():
        form, plain = serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
        content = identity.new_key().private_bytes(serialization.Encoding.PEM, form, plain)
        write_atomically(home.key_file, content, private=True)
    if not (home.path / "policy.toml").exists():
        write_atomically(home.path / "policy.toml", DRAFT.encode())
    request = Request.signed(name, home.key)
    for path in (home.identity_file, home.path / "request.toml"):
        write_atomically(path, flat_toml(request))
    home.audit.append(
        "joined",
        address=invitation.address,
        federation=identity.fingerprint(invitation.identity),
        name=name,
        fingerprint=request.fingerprint,
        **opened,
    )
    write_atomically(home.path / "invitation.toml", flat_toml(invitation))
    return home


def _is_member(home: Home, invitation: Invitation) -> bool:
    try:
        return home.invitation.identity == invitation.identity
    except InputError:  # none yet, or a damaged one
        return False
