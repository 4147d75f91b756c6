"""Invitations that work once, and the requests that came by them."""

from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import ValidationError

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, suggest
from fedeeg.text import fold
from server.enrolment.home import Federation
from study.audit import timestamp
from study.network.codes import Call, call_of, hashed, is_same, new_nonce
from study.network.enrolment import OneTimeInvitation, Request, checked_name
from study.network.letters import Application
from study.schema import Table

DAYS, MAX_DAYS = 7, 90
State = Literal["unused", "expired", "begun", "waiting", "admitted", "cancelled", "turned down"]


class TurnedAway(Exception):
    """Its argument is a word of `letters.REFUSALS`."""


class Invited(Table):
    site: str
    digest: str  # of the secret, which is kept nowhere
    expires: str
    application: Application | None = None
    nonce: str | None = None  # the coordinator's, drawn once the site has committed to its own
    ended: Literal["admitted", "cancelled", "turned down"] | None = None

    @property
    def id(self) -> str:
        return self.digest[:12]

    @property
    def request(self) -> Request | None:
        return self.application.request if self.application else None

    @property
    def state(self) -> State:
        if self.ended:
            return self.ended
        if self.application:
            return "waiting" if self.application.nonce else "begun"
        return "expired" if timestamp() >= self.expires else "unused"


class _File(Table):
    format: Literal[1] = 1
    invitations: list[Invited]


class Invitations:
    def __init__(self, federation: Federation) -> None:
        self._federation, self._audit = federation, federation.audit
        self._path = federation.path / "invitations.json"
        self._cached: tuple[bytes, list[Invited]] = (b"", [])

    def listed(self) -> list[Invited]:
        """The oldest first."""
        try:
            if (content := self._path.read_bytes()) != self._cached[0] or not content:
                self._cached = content, _File.model_validate_json(content).invitations
        except FileNotFoundError:
            return []
        except ValidationError as error:
            raise InputError(
                f"{self._path} is damaged, or from a later fedeeg. Restore it, or remove it and "
                "invite anew the sites that are not admitted yet."
            ) from error
        return self._cached[1]

    def with_secret(self, secret: str) -> Invited | None:
        digest = hashed("invitation", secret)
        return next((one for one in self.listed() if one.digest == digest), None)

    def invite(self, site: str, days: float = DAYS) -> OneTimeInvitation:
        """It replaces an unused one for that site."""
        site, secret = checked_name(site), new_nonce()
        if not 0 < days <= MAX_DAYS:
            raise InputError(f"An invitation lasts more than 0 and at most {MAX_DAYS} days.")
        expires = f"{datetime.now(UTC) + timedelta(days=days):%Y-%m-%d %H:%M:%S} UTC"
        new = Invited(site=site, digest=hashed("invitation", secret), expires=expires)
        invitation = self.paper(new, secret)
        with self._audit.lock:
            for old in self.listed():
                if not old.ended and fold(old.site) == fold(site):
                    if old.application:
                        raise InputError(f"{old.site} has sent a request. Admit or turn it down.")
                    self.cancel(old.id)
            self._write("invited", new, expires=expires)
        return invitation

    def paper(self, invited: Invited, secret: str) -> OneTimeInvitation:
        common = self._federation.invitation.model_dump(exclude={"format"})
        return OneTimeInvitation(
            **common, site=invited.site, expires=invited.expires, secret=secret
        )

    def find(self, name: str) -> Invited:
        """An invitation that has not ended, by its id, or by either name of its site."""
        current = [one for one in self.listed() if not one.ended]
        # The name that the coordinator gave comes first: a site can call itself anything.
        found = [one for one in current if fold(name) in (one.id, fold(one.site))] or [
            one for one in current if one.request and fold(one.request.site) == fold(name)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"Several requests have the name {name!r}. Give the invited name.")
        answers = self.answers()
        for member in self._federation.roster.admitted().values():
            if fold(member.name) == fold(name) and member.key in answers:
                raise InputError(
                    f"{member.name} is admitted already. Its answer is {answers[member.key]}."
                )
        others = suggest(name, [one.site for one in current]) if current else ""
        raise InputError(f"There is no open invitation for {name!r:.110}. {others}".strip())

    def cancel(self, name: str) -> Invited:
        """An unused invitation, or the request that came by it."""
        with self._audit.lock:
            found = self.find(name)
            end = "turned down" if found.application else "cancelled"
            return self._write(end, found.model_copy(update={"ended": end}))

    def receive(self, secret: str, application: Application) -> str:
        """Returns the coordinator's nonce. The same application may come any number of times."""
        with self._audit.lock:
            if not (found := self.with_secret(secret)):
                raise TurnedAway("unknown")
            if found.state in ("expired", "cancelled", "turned down"):
                raise TurnedAway("expired" if found.state == "expired" else "cancelled")
            # Even its own key gets no second commitment, which would be a second guess at the code.
            if (first := found.application) and _terms(first) != _terms(application):
                raise TurnedAway("used")
            if obstacle := self._federation.roster.obstacle(application.request):
                raise TurnedAway(obstacle[0])
            revealed = application.nonce
            if revealed and not (first and hashed("nonce", revealed) == first.commitment):
                raise TurnedAway("unsound")
            nonce = found.nonce or new_nonce()
            if not first or (revealed and not first.nonce):
                changed = found.model_copy(update={"application": application, "nonce": nonce})
                self._write("requested" if first else "invitation used", changed)
            return nonce

    def admit(self, name: str, code: str) -> str:
        """`code` is what the site's person read out. Returns what to do next."""
        with self._audit.lock:
            found = self.find(name)
            if not (found.request and (call := self._call(found))):
                raise InputError(f"No request of {found.site} has arrived yet.")
            if not is_same(code, call.code):
                self._audit.append("wrong code", site=found.site, invitation=found.id)
                raise InputError(
                    f"That is not the code of this request, so {found.site} was not admitted. "
                    "Check the digits and try again. If they are right, someone else used the "
                    "invitation or replaced it: turn the request down, and send a new invitation "
                    "by another way."
                )
            self._federation.roster.admit(found.request)
            self._write("code confirmed", found.model_copy(update={"ended": "admitted"}))
        return f"Admitted {found.request.site}. Now read this answer to them: {call.answer}"

    def answers(self) -> dict[str, str]:
        """What to read back to each site that was admitted, by its key."""
        calls = ((one.request, self._call(one)) for one in self.listed() if one.ended == "admitted")
        return {request.key: call.answer for request, call in calls if request and call}

    def _call(self, invited: Invited) -> Call | None:
        if not ((sent := invited.application) and sent.nonce and invited.nonce):
            return None
        identity = self._federation.invitation.identity
        return call_of(identity, sent.request, sent.nonce, invited.nonce)

    def _write(self, event: str, invited: Invited, **details: str) -> Invited:
        if request := invited.request:
            details |= {"name": request.site, "fingerprint": request.fingerprint}
        everyone = {one.digest: one for one in [*self.listed(), invited]}
        self._audit.append(event, site=invited.site, invitation=invited.id, **details)
        content = _File(invitations=list(everyone.values())).model_dump_json(indent=1)
        write_atomically(self._path, content.encode())
        return invited


def _terms(application: Application) -> tuple[str, str, str]:
    return application.request.site, application.request.key, application.commitment
