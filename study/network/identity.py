"""Keys, their fingerprints and their signatures. The curve is the one that Flower's nodes use."""

import hashlib
import re
from collections.abc import Callable
from functools import lru_cache

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedeeg.errors import InputError

PrivateKey = ec.EllipticCurvePrivateKey
_SIGNATURE = ec.ECDSA(hashes.SHA384())


def new_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def public_pem(key: PrivateKey | ec.EllipticCurvePublicKey) -> str:
    public = key.public_key() if isinstance(key, PrivateKey) else key
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return public.public_bytes(serialization.Encoding.PEM, form).decode()


@lru_cache(maxsize=256)
def load_public(pem: str) -> ec.EllipticCurvePublicKey:
    try:
        key = serialization.load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm) as error:
        raise ValueError("the key is damaged") from error
    if not (isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP384R1)):
        raise ValueError("the key is not on the curve P-384")
    return key


# Given a key and whose it is, it raises InputError unless a person vouches for its fingerprint.
FingerprintCheck = Callable[[str, str], None]


def fingerprint(pem: str) -> str:
    """128 bits of SHA-256, in groups that can be read out on the telephone."""
    return "-".join(re.findall("....", hashlib.sha256(pem.encode()).hexdigest()[:32]))


def require_fingerprint(pem: str, told: str, *, whose: str) -> None:
    if re.sub(r"[\W_]", "", told.lower()) != fingerprint(pem).replace("-", ""):
        raise InputError(
            f"The fingerprint of {whose} is {fingerprint(pem)}, not {told}. If it was not "
            "mistyped, the file was replaced on its way: do not use it."
        )


def sign(key: PrivateKey, purpose: str, content: bytes) -> bytes:
    """`purpose` keeps a signature from being valid for anything else."""
    return key.sign(f"fedeeg {purpose}\0".encode() + content, _SIGNATURE)


def is_signed(pem: str, purpose: str, content: bytes, signature: bytes) -> bool:
    try:
        load_public(pem).verify(signature, f"fedeeg {purpose}\0".encode() + content, _SIGNATURE)
    except (InvalidSignature, ValueError):
        return False
    return True
