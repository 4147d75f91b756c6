"""Random numbers that cannot be predicted without their key: ChaCha20's key stream."""

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

KEY_BYTES = 32


class Stream:
    def __init__(self, key: bytes) -> None:
        """The nonce is fixed, so a key must serve one purpose only."""
        self._cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self._cipher.update(bytes(8 * count)), "<u8")

    def uniform(self, count: int) -> np.ndarray:
        """Strictly between 0 and 1."""
        return ((self.integers(count) >> 12).view(np.int64) + 0.5) / 2**52

    def normal(self, count: int) -> torch.Tensor:
        """In double precision. Rounding the noised value to single hides the gaps between draws."""
        return torch.special.ndtri(torch.from_numpy(self.uniform(count)))
