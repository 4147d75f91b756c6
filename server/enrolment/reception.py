"""The public routes by which sites ask to join, fetch the group and send a profile."""

import time
from collections.abc import Callable
from functools import partial

import anyio
import anyio.to_thread
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from fedeeg.errors import InputError
from server.enrolment.home import Federation
from server.enrolment.invitations import Invitations, TurnedAway
from server.enrolment.profiles import store_profile
from server.enrolment.roster import Member
from study.network import enrolment, letters
from study.network.letters import Application, Challenge, Letter, Members, Receipt, T
from study.network.profile import Profile
from study.schema import Table

# Letters at once, and seconds until one more. An open page asks for the group every two seconds.
RATES = {letters.REQUEST: (20, 3.0), letters.GROUP: (60, 0.5), letters.PROFILE: (10, 60.0)}
_BODY_SECONDS = 10
_CLOCK_SECONDS = 300
_STATUS = {"unsound": 400, "slow": 408, "large": 413, "often": 429, "failed": 503}


class Reception:
    """Each invitation and each admitted key has an allowance of its own, and all strangers share
    one. So a stranger cannot use up a site's, even where a proxy gives everyone one address.
    Nothing that a stranger sends is stored or logged.
    """

    def __init__(self, federation: Federation) -> None:
        self._federation, self._invitations = federation, Invitations(federation)
        self._full_at: dict[tuple[str, str], float] = {}  # when each allowance is whole again

    async def respond(self, request: Request) -> Response:
        try:
            reply = await self._reply(request, request.scope["path"])
        except TurnedAway as refusal:
            word = refusal.args[0]
        except (InputError, OSError):
            word = "failed"
        else:
            return Response(reply.model_dump_json(), media_type="application/json")
        headers = {letters.REFUSAL_HEADER: word, "connection": "close"}
        return Response(status_code=_STATUS.get(word, 403), headers=headers)

    async def _reply(self, request: Request, route: str) -> Table:
        sender = request.headers.get(letters.SENDER_HEADER, "")
        work: Callable[[], Table]
        if route == letters.REQUEST:
            if not (invited := self._invitations.with_secret(sender)):
                raise self._stranger("unknown")
            self._charge(route, invited.digest)
            letter, application = self._opened(await _body(request), route, Application)
            if application.request.key != letter.key:
                raise TurnedAway("unsound")
            work = partial(self._receive, sender, application)
        else:
            admitted = self._federation.roster.admitted().values()
            if not (member := next((m for m in admitted if m.fingerprint == sender), None)):
                raise self._stranger("stranger")
            body = await _body(request)
            if route == letters.GROUP:
                work = partial(self._group, self._from(member, body, route, enrolment.Request))
            else:
                work = partial(self._keep, member, self._from(member, body, route, Profile))
        return await anyio.to_thread.run_sync(work)

    def _opened(self, body: bytes, route: str, kind: type[T]) -> tuple[Letter, T]:
        own = self._federation.invitation
        try:
            letter = Letter.model_validate_json(body)
            return letter, letter.opened(own, route, kind)
        except ValueError as error:
            raise self._stranger("unsound") from error

    def _from(self, member: Member, body: bytes, route: str, kind: type[T]) -> T:
        """Anyone can name a fingerprint, so only what its key has just signed counts against it."""
        letter, content = self._opened(body, route, kind)
        if letter.key != member.key:
            raise self._stranger("stranger")
        if abs(letter.time - time.time()) > _CLOCK_SECONDS:
            raise self._stranger("clock")
        self._charge(route, member.key)
        return content

    def _stranger(self, word: str) -> TurnedAway:
        self._charge(letters.REQUEST, "")
        return TurnedAway(word)

    def _charge(self, route: str, who: str) -> None:
        (burst, seconds), now = RATES[route], time.monotonic()
        owed = max(self._full_at.get((route, who), now) - now, 0)
        if owed > (burst - 0.5) * seconds:
            raise TurnedAway("often")
        self._full_at[route, who] = now + owed + seconds

    def _receive(self, secret: str, application: Application) -> Challenge:
        return Challenge(nonce=self._invitations.receive(secret, application))

    def _group(self, own: enrolment.Request) -> Members:
        self._federation.roster.complete(own)
        return Members.model_construct(sites=self._federation.roster.requests())

    def _keep(self, member: Member, profile: Profile) -> Receipt:
        store_profile(self._federation, member, profile)
        return Receipt()


async def _body(request: Request) -> bytes:
    body, announced = b"", int(request.headers.get("content-length", 0))
    if announced > letters.MAX_LETTER_BYTES:
        raise TurnedAway("large")
    try:
        with anyio.fail_after(_BODY_SECONDS):
            async for piece in request.stream():
                if len(body := body + piece) > letters.MAX_LETTER_BYTES:
                    raise TurnedAway("large")
    except (TimeoutError, ClientDisconnect) as error:
        raise TurnedAway("slow") from error
    return body
