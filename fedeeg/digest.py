"""One hash for texts, bytes and arrays."""

import hashlib
from collections.abc import Iterable

import numpy as np

from fedeeg.disk_array import Array, DiskArray

_ROWS_AT_ONCE = 1024


def digest_of(parts: Iterable[str | bytes | Array]) -> str:
    """The SHA-256 of the parts, in hex. An array's shape and dtype count, and may be any."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str | bytes):
            digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
            continue
        digest.update(f"{part.dtype}{part.shape}".encode())
        if isinstance(part, DiskArray):
            for start in range(0, len(part), _ROWS_AT_ONCE):
                digest.update(part[start : start + _ROWS_AT_ONCE].view(np.uint8).data)
        else:
            digest.update(np.ascontiguousarray(part).view(np.uint8).data)
    return digest.hexdigest()
