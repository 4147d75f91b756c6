"""Making the site's profile, and sending it if its people choose to."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from client.dataset.cache import site_contents
from client.dataset.folder import open_folder
from client.federation.membership.home import Home
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from models.montage import electrode_key
from study.audit import timestamp
from study.network import letters
from study.network.codes import hashed
from study.network.profile import Profile
from study.schema import Table
from study.validation import validate


class Sent(Table):
    format: Literal[1] = 1
    time: str
    membership: str
    profile: Profile


def make_profile(folder: Path) -> Profile:
    """Of the recordings that have a class. It reads them all, unless they are cached."""
    if not (site := open_folder(folder)).settings:
        raise InputError("Say first whose the recordings are and what they show, in site.toml.")
    contents = site_contents(site)
    if problems := site.problems + contents["problems"]:
        raise InputError("\n".join(["Mend the recordings first:", *problems[:5]]))
    if not (recordings := [one for one in contents["recordings"] if one["classes"]]):
        raise InputError("No recording has a class yet, so there is nothing to tell.")
    classes = defaultdict(set)
    for one in recordings:
        classes[one["subject"]].update(one["classes"])
    shared = set.intersection(*({*map(electrode_key, one["channels"])} for one in recordings))
    keys = {
        "classes": sorted(set().union(*classes.values())),
        "channels": [name for name in recordings[0]["channels"] if electrode_key(name) in shared],
        "sfreq": round(min(one["sfreq"] for one in recordings), 2),
        "level": "subject" if all(len(own) == 1 for own in classes.values()) else "window",
    }
    return validate(Profile, keys, what="profile")


def described(profile: Profile) -> dict[str, str]:
    """All of it, in words."""
    levels = {"subject": "Each person has one class", "window": "A person can have several classes"}
    return {
        "Classes": ", ".join(profile.classes),
        "Channels that every recording has": ", ".join(profile.channels) or "none",
        "Lowest sampling rate": f"{profile.sfreq:g} Hz",
        "Level": levels[profile.level],
    }


def _membership(home: Home) -> str:
    return hashed(home.invitation.identity, home.request.key)


def send_profile(home: Home, profile: Profile) -> None:
    home.audit.append("sent", type="profile", fields=profile.model_dump(exclude={"format"}))
    letters.post(home.invitation, letters.PROFILE, profile, home.key, reply=letters.Receipt)
    sent = Sent(time=timestamp(), membership=_membership(home), profile=profile)
    write_atomically(home.path / "profile.json", sent.model_dump_json(indent=1).encode())


def last_sent(home: Home) -> Sent | None:
    """The last that reached this coordinator, under this key."""
    with suppress(FileNotFoundError, ValidationError):
        sent = Sent.model_validate_json((home.path / "profile.json").read_bytes())
        return sent if sent.membership == _membership(home) else None
    return None
