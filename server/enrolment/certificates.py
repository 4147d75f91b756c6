"""The federation's own certificate authority, or a certificate from elsewhere."""

import ssl
import tempfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from study.network.address import Address
from study.network.identity import PrivateKey, new_key

AUTHORITY_DAYS, SERVER_DAYS = 7300, 397
_PEM = serialization.Encoding.PEM


def _private_pem(key: PrivateKeyTypes) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: str, key: PrivateKey, issuer: PrivateKey, days: int
) -> x509.CertificateBuilder:
    now, is_authority = datetime.now(UTC), key is issuer
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(_name("fedeeg authority"), _name(subject), key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now + timedelta(days=min(days, 0) - 1))  # a site's clock may be behind
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.public_key()), False
        )
    )


def new_authority() -> tuple[bytes, bytes]:
    """Its private key and its certificate."""
    key = new_key()
    certificate = _builder("fedeeg authority", key, key, AUTHORITY_DAYS).sign(key, hashes.SHA384())
    return _private_pem(key), certificate.public_bytes(_PEM)


def issue(authority_key: bytes, address: Address, *, days: int = SERVER_DAYS) -> bytes:
    """A new key and its certificate. They share a file so that they are replaced together."""
    issuer, key = serialization.load_pem_private_key(authority_key, None), new_key()
    if not isinstance(issuer, PrivateKey):
        raise InputError("authority.key is not the key that fedeeg made. Restore it.")
    name = x509.IPAddress(address.ip) if address.ip else x509.DNSName(address.host)
    certificate = (
        _builder("fedeeg coordinator", key, issuer, days)
        .add_extension(x509.SubjectAlternativeName([name]), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(issuer, hashes.SHA384())
    )
    return _private_pem(key) + certificate.public_bytes(_PEM)


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**20)


def read_certificates(path: Path) -> bytes:
    """In PEM, and without any key that the file holds too."""
    content = _read(path)
    with suppress(ValueError):
        return b"".join(c.public_bytes(_PEM) for c in x509.load_pem_x509_certificates(content))
    with suppress(ValueError):
        return x509.load_der_x509_certificate(content).public_bytes(_PEM)
    raise InputError(f"{path} holds no certificate. Export it in PEM form.")


def read_own(certificate: Path, key: Path) -> bytes:
    try:
        private = serialization.load_pem_private_key(_read(key), None)
    except (ValueError, TypeError) as error:
        raise InputError(f"{key} is not a private key in PEM form without a password.") from error
    return _private_pem(private) + read_certificates(certificate)


def expiry(pem: bytes) -> datetime:
    return min(one.not_valid_after_utc for one in x509.load_pem_x509_certificates(pem))


def server_context(path: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(path)
    except ssl.SSLError as error:
        raise InputError("The certificate is damaged, or its key belongs to another.") from error
    return context


def rejection(server: bytes, authority: bytes, address: Address) -> str | None:
    """Why a site would refuse this certificate, found by a handshake in memory."""
    with tempfile.TemporaryDirectory() as folder:
        write_atomically(Path(folder, "server.pem"), server, private=True)
        context = server_context(Path(folder, "server.pem"))
    trust = ssl.create_default_context(cadata=authority.decode())
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    site = trust.wrap_bio(back, there, server_hostname=address.host)
    try:
        for side in (site, context.wrap_bio(there, back, server_side=True)) * 3:
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        return getattr(error, "verify_message", str(error)).rstrip(".")
    return None


def renewing_context(path: Path) -> ssl.SSLContext:
    """Reads the certificate for each connection, so that a renewed one needs no restart."""

    def reload(connection: Any, *_: object) -> None:
        with suppress(OSError, InputError):
            connection.context = server_context(path)

    context = server_context(path)
    context.sni_callback = reload
    return context
