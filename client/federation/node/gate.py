"""Every message to a real site passes here, and so does every reply that leaves it."""

import hashlib
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from flwr.app import Array, Context, Error, Message, RecordDict

from client.federation.app import Site, client_app
from client.federation.local_data import LocalData
from client.federation.membership import peers
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.node.comparison import conclude
from client.federation.privacy.ledger import Ledger
from client.federation.privacy.masking import Respondent
from client.federation.privacy.policy_checks import require_fit, require_policy
from client.learning.device import explaining_memory
from client.learning.training import NotFiniteError
from fedeeg.aliases import Say
from fedeeg.errors import InputError
from models.own.faults import NetworkError
from study import messages
from study.messages import Order, Refusal, RefusedError, Update
from study.network.bundle import bundle
from study.query_schema import Proposal, Query, kind_of
from study.schema import SHORT_HASH
from study.secure_aggregation import protocol

_KNOWN = (messages.QUERY, messages.TRAIN, messages.EVALUATE, messages.SUMS, *protocol.STAGES)


class Gate:
    def __init__(self, home: Home, data: LocalData, *, device: str, say: Say) -> None:
        self._home, self._data, self._say = home, data, say
        self._approvals, self._device = Approvals(home), device
        self._ledger = Ledger(home, data.version)
        site = Site(
            name=home.name,
            examples=data.training,
            device=device,
            release=self._release,
            key=home.key,
            keeper=data.keeper,
            peers=lambda: [peer.key for peer in peers.trusted(home)],
            respondent=Respondent(data.answers.sums, data.answers.confirm),
            limits=lambda: home.policy.limits,
            say=say,
        )
        self._app = client_app(site, mods=())
        self._bundle = hashlib.sha256(bundle()).hexdigest()
        self._refused: object = None

    def __call__(self, message: Message, bundle_hash: str) -> Message:
        """Never raises, so that no exception's text can reach Flower."""
        about: dict[str, Any] = {}
        try:
            study = self._study_of(message, bundle_hash)
            about = {"type": message.metadata.message_type, "study": study.hash}
            self._require_consent(study, about["type"])
            with explaining_memory():
                content = self._answer(message, study, about)
            with self._home.audit.lock:
                self._require_consent(study, about["type"])  # it may have ended meanwhile
                self._home.audit.append("sent", **about, **_described(content))
            if "round" in about and isinstance(study, Query):
                self._say(f"Answered query {study.hash[:SHORT_HASH]}.")
            elif "round" in about:
                self._say(f"Trained round {about['round']} of {study.federation.rounds}.")
            self._refused = None
            return Message(content, reply_to=message)
        except Exception as error:
            code = self._note_refusal(error, about)
            return Message(Error(int(code)), reply_to=message)

    def _release(self, order: Order, train: Callable[[], Update]) -> Update:
        require_fit(order)
        return self._ledger.release(order, train)

    def _study_of(self, message: Message, bundle_hash: str) -> Proposal:
        if bundle_hash != self._bundle:
            raise RefusedError(
                Refusal.BUNDLE,
                "The coordinator's app bundle is not this version's own. Both sides need the same "
                "version of fedeeg.",
            )
        if (kind := message.metadata.message_type) not in _KNOWN:
            raise RefusedError(Refusal.MESSAGE, f"The message type {kind!r:.40} is unknown.")
        try:
            return messages.unpack_proposal(message.content)
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise RefusedError(Refusal.MESSAGE, "The message holds no valid study.") from error

    def _require_consent(self, study: Proposal, kind: str) -> None:
        self._approvals.note(study)
        state = self._approvals.state(study)
        # A coordinator that was stopped at the very end may ask for the same scores again.
        repeated = state == "finished" and kind in (messages.QUERY, messages.EVALUATE)
        if state != "approved" and not repeated:
            raise RefusedError(
                Refusal.UNAPPROVED,
                f"{kind_of(study)} {study.hash[:SHORT_HASH]} is {state}, not approved. Read "
                "about it and decide under Studies in the console, or run fedeeg-site approve "
                f"on {self._home.folder}",
            )
        require_policy(self._home, study)

    def _answer(self, message: Message, study: Proposal, about: dict[str, Any]) -> RecordDict:
        if about["type"] == messages.QUERY:
            if isinstance(study, Query):
                self._data.answers.require_ready(study)
            else:
                self._data.for_study(study)
            self._say(f"Ready for {kind_of(study).lower()} {study.hash[:SHORT_HASH]}.")
        elif about["type"] == messages.EVALUATE:
            order = messages.unpack_order(message.content)
            scores = conclude(self._home, self._data, order, self._device, self._say)
            return messages.pack_scores(scores)
        reply = self._app(message, Context(0, 0, {}, RecordDict(), {}))
        if about["type"] in (messages.TRAIN, messages.SUMS, protocol.MASKED):
            about["round"] = 1 if isinstance(study, Query) else message.content["order"]["round"]
        return reply.content

    def _note_refusal(self, error: Exception, about: dict[str, Any]) -> Refusal:
        code = _code(error)
        if (news := (code, str(error), about.get("study"))) != self._refused:
            self._refused = news
            self._say(f"Refused. {traceback.format_exc() if code == Refusal.FAILED else error}")
            with suppress(OSError, InputError):
                self._home.audit.append("refused", **about, code=int(code), why=str(error)[:500])
        return code


def _code(error: Exception) -> Refusal:
    if isinstance(error, RefusedError):
        return error.code
    if isinstance(error, NotFiniteError):
        return Refusal.NOT_FINITE
    if isinstance(error, NetworkError):
        return Refusal.NETWORK
    if isinstance(error.__cause__, torch.OutOfMemoryError):
        return Refusal.FAILED
    return Refusal.STORAGE if isinstance(error, OSError | InputError) else Refusal.FAILED


def _described(content: RecordDict) -> dict[str, Any]:
    """Every field of a reply for the audit log: small ones in full, others by size and hash."""

    def shown(value: Any) -> Any:
        if isinstance(value, Array):
            return {"bytes": len(value.data), "sha256": hashlib.sha256(value.data).hexdigest()}
        return value

    fields = {
        f"{name}.{key}": shown(v) for name, part in content.items() for key, v in part.items()
    }
    return {"fields": fields}
