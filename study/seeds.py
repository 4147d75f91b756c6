"""Randomness that depends on what is being done, never on what ran before."""

import hashlib
import json

from models.randomness import seeded as seeded


def derive_seed(*parts: int | str) -> int:
    """For training, the parts are the study's seed, the fold, the site's name and the round."""
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:7])
