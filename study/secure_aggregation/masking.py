"""The arithmetic of secure aggregation (Bonawitz et al., CCS 2017): masks that cancel in a sum."""

from collections.abc import Mapping

import numpy as np
import torch
from Crypto.Protocol.SecretSharing import Shamir
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from models.weights import flattened, shaped_like
from study.messages import Order, Update, share_of
from study.privacy.stream import KEY_BYTES, Stream
from study.schema import Study

MAX_GROUP = 128  # the work grows with the square of the group
_SCALE = 2**22  # fixed point, modulo 2^64
MAX_SHARE = 2**22  # windows. A site with more counts as having so many
_SHARE_UNIT = 64  # windows that count as 1, which trades digits for room
_EXTRAS = 3  # after the weights: the site's share, its loss, and a zero that shows a stray mask


def threshold(group: int, min_group: int) -> int:
    """A majority, so that the coordinator cannot tell two halves different stories."""
    return max(group // 2 + 1, min_group)


def shared_secret(own: X25519PrivateKey, theirs: bytes) -> bytes:
    return own.exchange(X25519PublicKey.from_public_bytes(theirs))


def agree(
    own: X25519PrivateKey, theirs: bytes, purpose: bytes, view: bytes, first: int, second: int
) -> bytes:
    """A key for those two places, in that order, of the group whose digest is `view`.

    Different public keys can give the same secret, so the secret alone does not name a pair.
    """
    info = b"fedeeg " + purpose + view + bytes([first, second])
    return HKDF(hashes.SHA256(), KEY_BYTES, None, info).derive(shared_secret(own, theirs))


def pair_mask(
    own: X25519PrivateKey, theirs: bytes, view: bytes, me: int, other: int, size: int
) -> np.ndarray:
    """What one site of a pair adds. The other adds its negative."""
    mask = Stream(agree(own, theirs, b"mask", view, *sorted((me, other)))).integers(size)
    return mask if me < other else -mask


def split(secret: bytes, needed: int, count: int) -> list[bytes]:
    """Shamir shares of a key. The library shares 16 bytes at a time."""
    first, second = (
        Shamir.split(needed, count, half, False) for half in (secret[:16], secret[16:])
    )
    return [a + b for (_, a), (_, b) in zip(first, second, strict=True)]


def combine(shares: Mapping[int, bytes]) -> bytes:
    """`shares` by their place in what `split` returned."""
    return b"".join(
        Shamir.combine([(place + 1, share[half]) for place, share in shares.items()], False)
        for half in (slice(16), slice(16, 32))
    )


def vector_size(order: Order) -> int:
    expected = order.empty_update
    return (
        sum(v.numel() for part in (expected.weights, expected.sums) for v in part.values())
        + _EXTRAS
    )


def to_fixed(values: np.ndarray, group: int) -> np.ndarray:
    """From floats (n_values,) to fixed-point uint64 (n_values + 1,), for a sum over `group` sites.

    The last is a zero, which shows whether the masks cancelled. Nothing is clipped: a value that
    could overflow the sum raises OverflowError.
    """
    _require_room(values, group)
    return np.rint(np.append(values, 0) * _SCALE).astype(np.int64).view(np.uint64)


def _require_room(values: np.ndarray, group: int) -> None:
    if not (np.abs(values) < 2**62 / _SCALE / group).all():
        raise OverflowError("A value is too large to be masked.")


def from_fixed(total: np.ndarray) -> np.ndarray:
    """From a uint64 sum (n_values + 1,) of `to_fixed` vectors to floats (n_values,).

    Raises ValueError unless the last entry is zero.
    """
    if total[-1]:
        raise ValueError("the masks did not cancel")
    return total[:-1].view(np.int64) / _SCALE


def _unit(study: Study) -> int:
    return _SHARE_UNIT if study.federation.weighting == "size" else 1


def encode(update: Update, study: Study, group: int) -> np.ndarray:
    values = np.append(flattened(update.weights).double().numpy(), [1, update.loss or 0])
    if study.federation.weighting == "size":  # so that the site's own size decides nothing
        _require_room(values * MAX_SHARE / _SHARE_UNIT, group)
    share = min(share_of(update, study), MAX_SHARE) / _unit(study)
    return to_fixed(np.append(flattened(update.sums).numpy(), values * share), group)


def decode(total: np.ndarray, order: Order) -> Update:
    """The weighted mean of the updates whose encodings were summed.

    `total` is uint64 (n_weights + 3,): the weights, the shares, the loss and a zero.
    """
    expected = order.empty_update
    sums, values = np.split(from_fixed(total), [len(flattened(expected.sums))])
    shares, loss = values[-2:]
    if (count := round(shares * _unit(order.study))) < 1:
        raise ValueError("the masks did not cancel")
    return Update(
        weights=shaped_like(expected.weights, torch.tensor(values[:-2] / shares)),
        sums=shaped_like(expected.sums, torch.tensor(sums)),
        n_windows=count,
        loss=None if order.study.privacy or order.study.from_sums else float(loss / shares),
    )
