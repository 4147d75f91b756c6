"""What a site sends its coordinator apart from a study: a request to join, a question about the
group, and its profile. Each is signed, and travels over TLS to the invitation's authority.
"""

import json
import ssl
import threading
import time
from typing import Annotated, Literal, Self, TypeVar

import httpx
from pydantic import Field, ValidationError

from fedeeg.errors import InputError
from study.network import identity
from study.network.diagnostics import TIMEOUT, explain
from study.network.enrolment import Hex, Invitation, PublicKey, Request
from study.schema import Table

REQUEST, GROUP, PROFILE = ROUTES = "/v1/join/request", "/v1/join/group", "/v1/join/profile"
# An invitation's secret or a key's fingerprint, so that a stranger is known before a body is read.
SENDER_HEADER = "fedeeg-sender"
REFUSAL_HEADER = "fedeeg-refusal"
MAX_LETTER_BYTES = 2**15
_MAX_REPLY_BYTES = 2**20
_WHOLE_SECONDS = 15
T = TypeVar("T", bound=Table)

_ANOTHER = "Ask the coordinator for a new one."
_TOO_OFTEN = "The coordinator was asked too often. Wait a minute, and try again."
# The coordinator sends only the word, so that it cannot put advice before a site's people.
REFUSALS = {
    "unknown": f"The coordinator does not know this invitation. {_ANOTHER}",
    "expired": f"This invitation has expired. {_ANOTHER}",
    "cancelled": f"This invitation was cancelled, or its request was turned down. {_ANOTHER}",
    "used": "This invitation was used already, and it works only once. If that was not you, "
    f"someone else has a copy: say so. {_ANOTHER}",
    "taken": "This name is another site's, or this key is admitted under another name. Choose "
    "another name, or have the coordinator revoke the earlier site.",
    "revoked": "This site's key was revoked. Join with a new key (--new-key, or the page's box).",
    "stranger": "This site's key is not admitted. Ask the coordinator whether it was revoked.",
    "unsound": "The coordinator could not verify what this site sent. If its address or its "
    "version of fedeeg has changed, ask for a new invitation.",
    "clock": "Clock skew: this clock is minutes away from the coordinator's. Have both computers "
    "set their time automatically.",
    "large": f"That is over {MAX_LETTER_BYTES // 1024} KiB, the most that the coordinator takes.",
    "slow": "The connection was too slow. Try again.",
    "often": _TOO_OFTEN,
    "failed": "The coordinator cannot read or write its files. Tell them, and try again later.",
}
_FROM_PROXY = {
    404: "What answers takes no requests to join. It may be an earlier fedeeg, or a proxy that "
    "does not pass on /v1/join/.",
    413: REFUSALS["large"],
    429: _TOO_OFTEN,
}


class Letter(Table):
    format: Literal[1] = 1
    key: PublicKey
    time: float
    content: str
    signature: str

    @classmethod
    def signed(cls, to: Invitation, route: str, content: Table, key: identity.PrivateKey) -> Self:
        now, text = time.time(), content.model_dump_json()
        signature = identity.sign(key, route, json.dumps([to.identity, now, text]).encode())
        return cls(key=identity.public_pem(key), time=now, content=text, signature=signature.hex())

    def opened(self, by: Invitation, route: str, kind: type[T]) -> T:
        """Raises ValueError unless its key signed it for this coordinator and this route."""
        signed = json.dumps([by.identity, self.time, self.content]).encode()
        if not identity.is_signed(self.key, route, signed, bytes.fromhex(self.signature)):
            raise ValueError("the signature is wrong")
        return kind.model_validate_json(self.content)


class Application(Table):
    """Sent twice: with the commitment alone, and then with the nonce that it hid."""

    request: Request
    commitment: Hex
    nonce: Hex | None = None


class Challenge(Table):
    nonce: Hex


class Members(Table):
    sites: Annotated[list[Request], Field(max_length=1000)]


class Receipt(Table):
    pass


def post(
    to: Invitation,
    route: str,
    content: Table,
    key: identity.PrivateKey,
    *,
    reply: type[T],
    secret: str | None = None,
) -> T:
    letter = Letter.signed(to, route, content, key)
    headers = {SENDER_HEADER: secret or identity.fingerprint(letter.key)}
    trust, url = ssl.create_default_context(cadata=to.authority), f"https://{to.address}{route}"
    body, client = b"", httpx.Client(verify=trust, timeout=TIMEOUT)
    # The timeout is for one read. An answer that drips must not hold a console for ever.
    deadline = threading.Timer(_WHOLE_SECONDS, client.close)
    deadline.start()
    try:
        with client.stream("POST", url, headers=headers, content=letter.model_dump_json()) as got:
            if got.status_code != 200:
                raise InputError(_refusal(got))
            for piece in got.iter_raw():
                if len(body := body + piece) > _MAX_REPLY_BYTES:
                    raise InputError(f"The answer of {to.address} is too large, so it is not used.")
        return reply.model_validate_json(body)
    except httpx.HTTPError as error:
        raise InputError(explain(error, to.address)) from error
    except ValidationError as error:
        raise InputError(
            f"The answer of {to.address} is damaged or forged, so it is not used. Ask whether the "
            "coordinator runs the same version of fedeeg."
        ) from error
    finally:
        deadline.cancel()
        client.close()


def _refusal(response: httpx.Response) -> str:
    other = "What answers is not fedeeg. Behind a proxy, is it running?"
    word = response.headers.get(REFUSAL_HEADER, "")
    return REFUSALS.get(word) or _FROM_PROXY.get(response.status_code, other)
