"""Joining by an invitation that works once. The site is no member until its person confirms."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from filelock import FileLock
from pydantic import ValidationError

from client.federation.join import has_lapsed, join, require_folder, require_stopped
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home, read_key, write_key
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.system.private import private_folder
from study.network import identity, letters
from study.network.codes import Call, call_of, hashed, is_same, new_nonce
from study.network.enrolment import OneTimeInvitation, Request, checked_name
from study.schema import Table


class Applied(Table):
    format: Literal[1] = 1
    invitation: OneTimeInvitation
    request: Request
    new_key: bool
    nonce: str
    challenge: str | None = None  # the coordinator's nonce
    arrived: bool = False

    @property
    def call(self) -> Call | None:
        if not (self.arrived and self.challenge):
            return None
        return call_of(self.invitation.identity, self.request, self.nonce, self.challenge)


def _key_file(home: Home, new_key: bool) -> Path:
    """A new key waits beside the old one, which serves until the site confirms."""
    return home.path / "next.key" if new_key else home.key_file


def _key(home: Home, applied: Applied) -> identity.PrivateKey:
    key = read_key(_key_file(home, applied.new_key))
    if identity.public_pem(key) != applied.request.key:
        raise InputError("This site's key has changed since its request. Ask for a new invitation.")
    return key


def _lock(home: Home) -> FileLock:
    """Not the audit log's, which a running site needs while this waits for the network."""
    private_folder(home.path)
    return FileLock(home.path / ".application.lock")


def _saved(home: Home, applied: Applied) -> Applied:
    write_atomically(
        home.application_file, applied.model_dump_json(indent=1).encode(), private=True
    )
    return applied


def pending(home: Home) -> Applied | None:
    try:
        return Applied.model_validate_json(home.application_file.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError as error:
        raise InputError(
            f"{home.application_file} is damaged, or from a later fedeeg. Join with a new "
            "invitation."
        ) from error


def apply(
    folder: Path, invitation: OneTimeInvitation, *, name: str | None, new_key: bool = False
) -> Call:
    """Send the request, or send it again. Only the call's `code` may be shown."""
    require_folder(folder)
    home, applied = Home(folder), None
    with _lock(home):
        with suppress(InputError):
            applied = pending(home)
        if not applied or applied.invitation != invitation:
            applied = None
            _key_file(home, True).unlink(missing_ok=True)
        if name is None and applied:
            name = applied.request.site
        elif name is None:
            name = home.name if home.identity_file.exists() else invitation.site
        name = checked_name(name)
        if applied and applied.challenge:
            if name != applied.request.site or (new_key and not applied.new_key):
                raise InputError(
                    f"This invitation was used as {applied.request.site}, and works only once. "
                    "Go on with that name and key, or ask the coordinator for a new one."
                )
            return _send(home, applied)
        new_key = new_key or bool(applied and applied.new_key)
        if not (key_file := _key_file(home, new_key)).exists():
            write_key(key_file, identity.new_key())
        request = Request.signed(name, read_key(key_file))
        nonce = applied.nonce if applied else new_nonce()  # it has not been revealed yet
        applied = Applied(invitation=invitation, request=request, new_key=new_key, nonce=nonce)
        return _send(home, _saved(home, applied))


def _send(home: Home, applied: Applied) -> Call:
    to, request = applied.invitation, applied.request
    key = _key(home, applied)

    def post(nonce: str | None) -> str:
        commitment = hashed("nonce", applied.nonce)
        content = letters.Application(request=request, commitment=commitment, nonce=nonce)
        return letters.post(
            to.common, letters.REQUEST, content, key, reply=letters.Challenge, secret=to.secret
        ).nonce

    fields = {"to": to.address, "name": request.site, "fingerprint": request.fingerprint}
    home.audit.append("sent", type="request", fields=fields)
    if not applied.challenge:
        # On disk before our nonce leaves, or whoever answers could choose theirs to suit it.
        applied = _saved(home, applied.model_copy(update={"challenge": post(None)}))
    post(applied.nonce)
    call = _saved(home, applied.model_copy(update={"arrived": True})).call
    assert call
    return call


def confirm(folder: Path, answer: str) -> str:
    """Join, if `answer` is what the coordinator should have read out. Returns what to say."""
    require_folder(folder)
    home = Home(folder)
    with _lock(home):
        if not ((applied := pending(home)) and (call := applied.call)):
            raise InputError("No request of this site waits for an answer. Send one first.")
        if not is_same(answer, call.answer):
            home.audit.append("wrong answer", address=applied.invitation.address)
            raise InputError(
                "That is not the answer to this request, so this site has not joined. Check the "
                "digits and try again. If they are right, the invitation was replaced on its way: "
                "ask for a new one."
            )
        require_stopped(home)
        key, approvals = _key(home, applied), Approvals(home).listed()
        home = join(folder, applied.invitation.common, name=applied.request.site, key=key)
        _forget(home)
    joined = f"Joined {applied.invitation.federation} as {home.name}."
    return joined + has_lapsed(home, approvals)


def abandon(folder: Path) -> None:
    with _lock(home := Home(folder)):
        if home.application_file.exists():
            _forget(home)
            home.audit.append("request abandoned")


def _forget(home: Home) -> None:
    home.application_file.unlink()
    _key_file(home, True).unlink(missing_ok=True)
