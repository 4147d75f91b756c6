"""The profiles that sites chose to send."""

from contextlib import suppress

from pydantic import ValidationError

from server.enrolment.home import Federation
from study.network.profile import Profile


def profiles(federation: Federation) -> dict[str, Profile | None]:
    """By the name of each admitted site. None if it sent none."""
    found: dict[str, Profile | None] = {}
    for member in federation.roster.admitted().values():
        path, found[member.name] = federation.path / "profiles" / f"{member.fingerprint}.json", None
        with suppress(FileNotFoundError, ValidationError):
            found[member.name] = Profile.model_validate_json(path.read_bytes())
    return found
