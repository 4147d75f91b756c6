"""Joining a federation."""

from pathlib import Path

from client.dataset.folder import open_folder
from client.federation.membership.approvals import Approvals, Offer
from client.federation.membership.home import Home, write_key
from client.federation.membership.policy import DRAFT
from client.federation.privacy.ledger import Ledger
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.processes import is_running
from fedeeg.system.private import private_folder
from study.file import flat_toml
from study.network import identity
from study.network.enrolment import Invitation, Request, checked_name
from study.network.identity import FingerprintCheck

_BEFORE_JOINING = ("console", "wrong answer", "request abandoned")


def require_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"There is no folder at {folder}. Name the one with your recordings.")


def require_stopped(home: Home) -> None:
    if home.has_joined and is_running(home.path):
        raise InputError("This site is running. Stop it before you join again.")


def has_lapsed(home: Home, before: list[Offer]) -> str:
    """A line to add, if joining ended an approval."""
    lapsed = any(o.approved and Approvals(home).state(o.study) != "approved" for o in before)
    return "\nThe invitation changed, so approve your running studies again." * lapsed


def accept_invitation(
    folder: Path,
    invitation: Invitation,
    *,
    name: str | None,
    new_key: bool,
    check: FingerprintCheck,
) -> str:
    """Join once `check` has passed the coordinator's fingerprint. Returns what to do next."""
    require_folder(folder)
    require_stopped(home := Home(folder))
    if name is None:
        name = home.name if home.identity_file.exists() else open_folder(folder).name
    check(invitation.identity, f"{invitation.federation} at {invitation.address}")
    approvals = Approvals(home).listed()
    home = join(folder, invitation, name=name, key=identity.new_key() if new_key else None)
    return (
        f"Joined as {home.name}. Your terms are in {home.path / 'policy.toml'}.\n"
        f"Unless this key is admitted already, send {home.path / 'request.toml'} to the "
        f"coordinator. Tell them its fingerprint by another way:\n  {home.request.fingerprint}"
        + has_lapsed(home, approvals)
    )


def join(
    folder: Path, invitation: Invitation, *, name: str, key: identity.PrivateKey | None = None
) -> Home:
    """Joining again keeps the policy and the records, and the key unless one is given."""
    home, name = Home(folder), checked_name(name)
    private_folder(home.path)
    if not _is_member(home, invitation):
        for offer in (approvals := Approvals(home)).listed():  # they were given to someone else
            if offer.approved:
                approvals.withdraw(offer.hash)
    # A ledger is never begun a second time.
    is_new = not home.has_joined and all(
        entry["event"] in _BEFORE_JOINING or entry.get("type") == "request"
        for entry in home.audit.read()
    )
    opened = {"ledger": Ledger(home).open()} if is_new else {}
    if key or not home.key_file.exists():
        write_key(home.key_file, key or identity.new_key())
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
