"""One hash for texts, bytes and arrays."""

import hashlib
from collections.abc import Iterable

import numpy as np


def digest_of(parts: Iterable[str | bytes | np.ndarray]) -> str:
    """The SHA-256 of the parts, in hex. An array's shape and dtype count, and may be any."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).view(np.uint8).data)
        else:
            digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()
