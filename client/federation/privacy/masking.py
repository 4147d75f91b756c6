"""A site's side of secure aggregation. It trusts the coordinator in nothing."""

import math
import secrets
from collections.abc import Callable, Collection, Generator, Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from flwr.app import RecordDict

from client.learning.training import NotFiniteError
from fedeeg.aliases import Say
from study import messages
from study.messages import Order, Refusal, RefusedError, Update
from study.network import identity
from study.privacy.stream import KEY_BYTES, Stream
from study.query.messages import query_session
from study.query.sums import shape_of
from study.query_schema import Query
from study.secure_aggregation import masking, protocol
from study.secure_aggregation.protocol import (
    Advert,
    Boxes,
    Group,
    Keys,
    Session,
    Signatures,
    Survivors,
)

# Yields each stage's reply, and is sent the next stage's order.
Round = Generator[RecordDict, RecordDict, None]


def _no_sums(query: Query) -> np.ndarray:
    raise RefusedError(Refusal.DATA, "This site answers no queries.")


@dataclass(frozen=True)
class Respondent:
    """How a site answers queries. `confirm` may refuse to be summed with those public keys."""

    sums: Callable[[Query], np.ndarray] = _no_sums
    confirm: Callable[[Query, Sequence[str]], None] = lambda query, keys: None


class Masker:
    """A round's secrets are in memory only, and its stages run once each and in order."""

    def __init__(
        self,
        key: identity.PrivateKey,
        peers: Callable[[], Collection[str]],
        train: Callable[[Order], Update],
        respondent: Respondent,
        say: Say,
    ) -> None:
        self._say = say
        self._key, self._peers, self._train, self._respondent = key, peers, train, respondent
        self._round: Round | None = None
        self._awaited: tuple[str, str] | None = None

    def answer(self, stage: str, content: RecordDict) -> RecordDict:
        study = messages.unpack_proposal(content)
        awaited, self._awaited = self._awaited, None  # so that any failure ends the round
        _require(study.federation.secure_aggregation, "the study does not use it")
        if stage == protocol.KEYS:
            self._round = self._run(content)
            reply = next(self._round)
        elif self._round and awaited == (study.hash, stage):
            reply = self._round.send(content)
        else:
            raise _refusal("a step came out of turn")
        for following in protocol.STAGES[protocol.STAGES.index(stage) + 1 :][:1]:
            self._awaited = (study.hash, following)
        return reply

    def _run(self, content: RecordDict) -> Round:
        study, session = messages.unpack_proposal(content), protocol.unpack(content, Session)
        box_key, mask_key = X25519PrivateKey.generate(), X25519PrivateKey.generate()
        own = self._advert(session, box_key, mask_key)
        trusted = {*self._peers(), own.identity}
        keys = Keys(advert=own, trusts=sorted(map(identity.fingerprint, trusted)))

        group = protocol.unpack((yield protocol.pack(keys)), Group)
        _check_group(group, session, own, trusted)
        _check_secrets(group, mask_key)
        size, me, view = len(group.adverts), group.adverts.index(own), group.digest()
        needed = masking.threshold(size, study.federation.min_group)
        _require(size >= needed, f"the group has fewer than {needed} sites")
        seed = secrets.token_bytes(KEY_BYTES)
        halves = (masking.split(s, needed, size) for s in (mask_key.private_bytes_raw(), seed))
        shares = [of_key + of_seed for of_key, of_seed in zip(*halves, strict=True)]
        post = _Post(box_key, group, me)
        sealed = {place: post.seal(place, shares[place]) for place in range(size) if place != me}

        content = yield protocol.pack(Boxes(boxes=sealed))
        boxes = protocol.unpack(content, Boxes).boxes
        held = {place: post.open(place, box) for place, box in boxes.items()} | {me: shares[me]}
        _require(len(held) >= needed, f"fewer than {needed} sites shared their keys")
        vector = self._vector(content, session, size)
        vector += Stream(seed).integers(len(vector))
        for place in set(held) - {me}:
            theirs = group.adverts[place].mask_key
            vector += masking.pair_mask(mask_key, theirs, view, me, place, len(vector))

        survivors = protocol.unpack((yield _pack_vector(vector)), Survivors)
        alive = set(survivors.places)
        _require(me in alive and alive <= set(held), "the list of survivors is impossible")
        _require(len(alive) >= needed, f"fewer than {needed} sites sent an update")
        if isinstance(study, Query):
            self._respondent.confirm(study, [group.adverts[place].identity for place in alive])
        statement = survivors.statement(group)
        signature = identity.sign(self._key, protocol.CONFIRM, statement)

        content = yield protocol.pack(Signatures(signatures={me: signature}))
        agreed = [
            place
            for place, signed in protocol.unpack(content, Signatures).signatures.items()
            if place in alive
            and identity.is_signed(
                group.adverts[place].identity, protocol.CONFIRM, statement, signed
            )
        ]
        _require(len(agreed) >= needed, f"fewer than {needed} sites signed the same survivors")
        # Never both shares of one site: together they would unmask its update.
        opened = {
            p: both[KEY_BYTES:] if p in alive else both[:KEY_BYTES] for p, both in held.items()
        }
        yield protocol.pack(Boxes(boxes=opened))

    def _vector(self, content: RecordDict, session: Session, size: int) -> np.ndarray:
        """Values that cannot be summed spoil the sum. To refuse would tell whose they are."""
        try:
            if isinstance(query := messages.unpack_proposal(content), Query):
                _require(query_session(query) == session, "the query is not the one announced")
                length = math.prod(shape_of(query)) + 1
                return masking.to_fixed(self._respondent.sums(query), size)
            order = messages.unpack_order(content)
            _require(protocol.session_of(order) == session, "the weights are not those announced")
            length = masking.vector_size(order)
            return masking.encode(self._train(order), order.study, size)
        except (OverflowError, NotFiniteError) as error:
            self._say(f"{error} This site sends random numbers, so the sum cannot be opened.")
            return Stream(secrets.token_bytes(KEY_BYTES)).integers(length).copy()

    def _advert(self, session: Session, *keys: X25519PrivateKey) -> Advert:
        box_key, mask_key = (key.public_key().public_bytes_raw() for key in keys)
        return Advert(
            identity=identity.public_pem(self._key),
            box_key=box_key,
            mask_key=mask_key,
            signature=identity.sign(
                self._key, protocol.KEYS, session.digest() + box_key + mask_key
            ),
        )


class _Post:
    """Shares between two sites. A box opens only for a site that was shown the same group."""

    def __init__(self, key: X25519PrivateKey, group: Group, me: int) -> None:
        self._key, self._adverts, self._me, self._view = key, group.adverts, me, group.digest()

    def _cipher(self, other: int, sender: int, recipient: int) -> ChaCha20Poly1305:
        """Each key seals one box, so the nonce is fixed."""
        theirs = self._adverts[other].box_key
        key = masking.agree(self._key, theirs, b"box", self._view, sender, recipient)
        return ChaCha20Poly1305(key)

    def seal(self, recipient: int, shares: bytes) -> bytes:
        return self._cipher(recipient, self._me, recipient).encrypt(bytes(12), shares, None)

    def open(self, sender: int, box: bytes) -> bytes:
        try:
            return self._cipher(sender, sender, self._me).decrypt(bytes(12), box, None)
        except (InvalidTag, IndexError) as error:
            raise _refusal("another site's shares were changed on their way") from error


def _check_group(group: Group, session: Session, own: Advert, trusted: Collection[str]) -> None:
    adverts = group.adverts
    _require(own in adverts, "this site's keys were replaced")
    _require(
        all(a.identity in trusted for a in adverts), "the group has a site that is not trusted"
    )
    _require(all(a.is_genuine(session) for a in adverts), "a site did not sign its keys")
    parts = {part for a in adverts for part in (a.identity, a.box_key, a.mask_key)}
    _require(len(parts) == 3 * len(adverts), "a site or a key is in the group twice")


def _check_secrets(group: Group, own: X25519PrivateKey) -> None:
    """A public key has twins, which differ from it and give the same secret."""
    offered = [key for advert in group.adverts for key in (advert.box_key, advert.mask_key)]
    try:
        found = {masking.shared_secret(own, key) for key in offered}
    except ValueError as error:
        raise _refusal("a site's key is no usable one") from error
    _require(len(found) == len(offered), "a site's key is the twin of another")


def _pack_vector(vector: np.ndarray) -> RecordDict:
    """A message with the masked vector (n_values,), as little-endian uint64."""
    return RecordDict({"masked": messages.pack_bytes(vector.astype("<u8").tobytes())})


def _refusal(why: str) -> RefusedError:
    return RefusedError(Refusal.MASKING, f"Secure aggregation stopped here, because {why}.")


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise _refusal(otherwise)
