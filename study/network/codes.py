"""The codes that people read to each other: two to admit a site, and one for a whole group."""

import hashlib
import json
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass

from fedeeg.errors import InputError
from fedeeg.text import fold
from study.network.enrolment import Request

_DIGITS = 8
_GROUP_DIGITS = 48  # 192 bits, since a coordinator can vary two views until they collide


def new_nonce() -> str:
    return secrets.token_hex(32)


def hashed(*parts: object) -> str:
    return hashlib.sha256(json.dumps(["fedeeg", *parts]).encode()).hexdigest()


def _grouped(digits: str) -> str:
    return "-".join(re.findall("....", digits))


@dataclass(frozen=True)
class Call:
    """Each person sees one of the two and types the other, so neither can just click it away."""

    code: str  # the site reads it out
    answer: str  # the coordinator does, once the code was right


def call_of(federation: str, request: Request, site_nonce: str, coordinator_nonce: str) -> Call:
    """`federation` is the invitation's identity.

    The site commits to its nonce before it learns the coordinator's, and reveals it afterwards.
    Someone in between must so fix all that they choose before they can know the code, and has one
    guess. That is why so few digits suffice, and why neither side ever takes a second nonce.
    """
    about = federation, request.site, request.key, site_nonce, coordinator_nonce
    numbers = (int(hashed(part, *about), 16) % 10**_DIGITS for part in ("code", "answer"))
    return Call(*(_grouped(f"{number:0{_DIGITS}}") for number in numbers))


def group_code(sites: Iterable[Request]) -> str:
    return _grouped(hashed("group", sorted((one.site, one.key) for one in sites))[:_GROUP_DIGITS])


def is_same(told: str, code: str) -> bool:
    """However it was spaced. What cannot be such a code at all is a slip, and raises."""
    typed, digits = (re.sub(r"[\W_]", "", fold(text)) for text in (told, code))
    if len(typed) != len(digits):
        raise InputError(
            f"The code has {len(digits)} digits, and you typed {len(typed)}. Have it read again."
        )
    return typed == digits
