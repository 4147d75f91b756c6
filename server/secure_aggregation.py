"""The coordinator's side of secure aggregation. It relays, and learns only the sum."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import RecordDict

from fedeeg.errors import abridge
from server.client_manager import ClientManager, TooFewError
from study import messages
from study.messages import BadUpdateError, Order, Update
from study.network import identity
from study.privacy.stream import KEY_BYTES, Stream
from study.secure_aggregation import masking, protocol
from study.secure_aggregation.protocol import Boxes, Group, Keys, Session, Signatures, Survivors

T = TypeVar("T")
R = TypeVar("R")


def secure_mean(sites: ClientManager, order: Order) -> tuple[Update, list[str]]:
    """The weighted mean of the sites' updates, and who is in it."""
    return secure_sum(
        sites,
        protocol.session_of(order),
        messages.pack_order(order),
        size=masking.vector_size(order),
        decode=partial(masking.decode, order=order),
    )


def secure_sum(
    sites: ClientManager,
    session: Session,
    order: RecordDict,
    *,
    size: int,
    decode: Callable[[np.ndarray], T],
) -> tuple[T, list[str]]:
    """The sum of the vectors with which the sites answer the order, decoded, and who is in it.

    `decode` is given the unmasked sum, which is uint64 of shape (size,).
    """
    study = messages.pack_study(sites.study)
    orders = dict.fromkeys(
        sites.present(session.round)[: masking.MAX_GROUP], protocol.pack(session, study)
    )
    keys = _trusting(sites, sites.ask(protocol.KEYS, orders, partial(_read_keys, session)))
    group = Group(adverts=[own.advert for own in keys.values()])
    places = {name: place for place, name in enumerate(keys)}
    needed = masking.threshold(len(keys), sites.study.federation.min_group)
    sites.require(len(keys), at_least=needed)

    def ask(
        stage: str, orders: Mapping[str, RecordDict], read: Callable[[RecordDict], R]
    ) -> dict[str, R]:
        answers = sites.ask(stage, orders, read)
        if stage in (protocol.SHARES, protocol.MASKED):  # after these, the quorum is in the sum
            sites.require(len(answers), at_least=needed)
        elif len(answers) < needed:
            raise TooFewError(f"unmasking needs {needed} sites, and has {len(answers)}")
        return answers

    orders = dict.fromkeys(keys, protocol.pack(group, study))
    sealed = ask(protocol.SHARES, orders, partial(_read_boxes, len(keys) - 1))

    orders = {}
    for name, place in places.items():
        boxes = {places[s]: own[place] for s, own in sealed.items() if place in own and s != name}
        orders |= {name: protocol.pack(Boxes(boxes=boxes), order)} if name in sealed else {}
    masked = ask(protocol.MASKED, orders, partial(_read_vector, size))

    survivors = Survivors(places=[places[name] for name in masked])
    orders = dict.fromkeys(masked, protocol.pack(survivors, study))
    signed = ask(protocol.CONFIRM, orders, partial(protocol.unpack, kind=Signatures))

    signatures = {
        places[name]: own.signatures.get(places[name], b"") for name, own in signed.items()
    }
    orders = dict.fromkeys(signed, protocol.pack(Signatures(signatures=signatures), study))
    revealed = ask(protocol.REVEAL, orders, partial(_read_boxes, len(sealed)))

    holders = {places[name]: revealed[name] for name in list(revealed)[:needed]}
    try:
        total = sum(masked.values(), np.zeros(size, np.uint64))
        for name in sealed:
            secret = masking.combine({p: shares[places[name]] for p, shares in holders.items()})
            total += _correction(secret, group, survivors, places[name], size)
        return decode(total), list(masked)
    except (KeyError, ValueError) as error:
        raise TooFewError(
            "the masks did not cancel. A site is faulty, or its values diverged or are too large, "
            "which a lower learning rate may mend. That site's own log says so",
            lasting=True,
        ) from error


def _correction(
    secret: bytes, group: Group, survivors: Survivors, place: int, size: int
) -> np.ndarray:
    """Takes off a survivor's own mask, or adds the pair masks that a lost site never sent."""
    if place in survivors.places:
        return -Stream(secret[:KEY_BYTES]).integers(size)
    key = X25519PrivateKey.from_private_bytes(secret)
    view = group.digest()
    masks = (
        masking.pair_mask(key, group.adverts[other].mask_key, view, place, other, size)
        for other in survivors.places
    )
    return sum(masks, np.zeros(size, np.uint64))


def _trusting(sites: ClientManager, keys: dict[str, Keys]) -> dict[str, Keys]:
    """Leaves out the site with the most objections until all that remain trust each other."""
    prints = {name: identity.fingerprint(own.advert.identity) for name, own in keys.items()}
    while pairs := [(a, b) for a in keys for b in keys if prints[b] not in keys[a].trusts]:
        [(odd, _)] = Counter(name for pair in pairs for name in pair).most_common(1)
        doubted, doubting = [b for a, b in pairs if a == odd], [a for a, b in pairs if b == odd]
        why = (
            f"does not trust {abridge(doubted)}"
            if doubted
            else f"is not trusted by {abridge(doubting)}"
        )
        sites.fault(odd, f"{why}. For secure aggregation, each site must confirm the group")
        keys = {name: own for name, own in keys.items() if name != odd}
    return keys


def _read_keys(session: Session, content: RecordDict) -> Keys:
    keys = protocol.unpack(content, Keys)
    if not keys.advert.is_genuine(session):
        raise BadUpdateError("sent keys that it did not sign")
    return keys


def _read_boxes(count: int, content: RecordDict) -> dict[int, bytes]:
    if len(boxes := protocol.unpack(content, Boxes).boxes) != count:
        raise BadUpdateError("sent the wrong number of shares")
    return boxes


def _read_vector(size: int, content: RecordDict) -> np.ndarray:
    vector = np.frombuffer(messages.unpack_bytes(content.array_records["masked"]), "<u8")
    if len(vector) != size:
        raise BadUpdateError("sent weights that do not fit the study's model")
    return vector
