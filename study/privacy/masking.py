"""The arithmetic of secure aggregation (Bonawitz et al., CCS 2017): masks that cancel in a sum."""

from collections.abc import Mapping

import numpy as np
import torch
from Crypto.Protocol.SecretSharing import Shamir
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from models.weights import flattened, shaped_like
from study.messages import Order, Refusal, RefusedError, Update
from study.privacy.stream import KEY_BYTES, Stream

MAX_GROUP = 128  # the work grows with the square of the group
_SCALE = 2**22  # fixed point, modulo 2^64
_EXTRAS = 3  # after the weights: the site's share, its loss, and a zero that shows a stray mask


def threshold(group: int, min_group: int) -> int:
    """A majority, so that the coordinator cannot tell two halves different stories."""
    return max(group // 2 + 1, min_group)


def agree(own: X25519PrivateKey, theirs: bytes, purpose: bytes) -> bytes:
    secret = own.exchange(X25519PublicKey.from_public_bytes(theirs))
    return HKDF(hashes.SHA256(), KEY_BYTES, None, b"fedeeg " + purpose).derive(secret)


def pair_mask(own: X25519PrivateKey, theirs: bytes, size: int) -> np.ndarray:
    """What one site of a pair adds. The other adds its negative."""
    mask = Stream(agree(own, theirs, b"mask")).integers(size)
    return mask if own.public_key().public_bytes_raw() < theirs else -mask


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
    """Refuses a value so large that the group's sum could overflow. Nothing is clipped.

    From floats (n_values,) to fixed-point uint64 (n_values + 1,). The last is a zero, which shows
    whether the masks cancelled. `group` is the number of sites.
    """
    scaled = np.rint(np.append(values, 0) * _SCALE)
    if not np.abs(scaled).max() < 2**62 / group:
        raise RefusedError(Refusal.OVERFLOW, "A weight is too large to be masked.")
    return scaled.astype(np.int64).view(np.uint64)


def from_fixed(total: np.ndarray) -> np.ndarray:
    """From a uint64 sum (n_values + 1,) of `to_fixed` vectors to floats (n_values,).

    Raises ValueError unless the last entry is zero.
    """
    if total[-1]:
        raise ValueError("the masks did not cancel")
    return total[:-1].view(np.int64) / _SCALE


def encode(update: Update, share: int, group: int) -> np.ndarray:
    values = np.append(flattened(update.weights).double().numpy(), [1, update.loss or 0])
    return to_fixed(np.append(flattened(update.sums).numpy(), values * share), group)


def decode(total: np.ndarray, order: Order) -> Update:
    """The weighted mean of the updates whose encodings were summed.

    `total` is uint64 (n_weights + 3,): the weights, the shares, the loss and a zero.
    """
    expected = order.empty_update
    sums, values = np.split(from_fixed(total), [len(flattened(expected.sums))])
    shares, loss = values[-2:]
    if shares < 1:
        raise ValueError("the masks did not cancel")
    return Update(
        weights=shaped_like(expected.weights, torch.tensor(values[:-2] / shares)),
        sums=shaped_like(expected.sums, torch.tensor(sums)),
        n_windows=int(shares),
        loss=None if order.study.privacy or order.study.from_sums else float(loss / shares),
    )
