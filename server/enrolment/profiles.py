"""The profiles that sites chose to send."""

from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from fedeeg.atomic import write_atomically
from server.enrolment.home import Federation
from server.enrolment.roster import Member
from study.network.profile import Profile


def _path(federation: Federation, member: Member) -> Path:
    return federation.path / "profiles" / f"{member.fingerprint}.json"


def store_profile(federation: Federation, member: Member, profile: Profile) -> None:
    path, content = _path(federation, member), profile.model_dump_json(indent=1).encode()
    with federation.audit.lock:
        if not path.exists() or path.read_bytes() != content:
            federation.audit.append("profile", site=member.name, fingerprint=member.fingerprint)
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, content)


def profiles(federation: Federation) -> dict[str, Profile | None]:
    """By the name of each admitted site. None if it sent none."""
    found: dict[str, Profile | None] = {}
    for member in federation.roster.admitted().values():
        path, found[member.name] = _path(federation, member), None
        with suppress(FileNotFoundError, ValidationError):
            found[member.name] = Profile.model_validate_json(path.read_bytes())
    return found
