"""The other sites whose keys this one trusts for secure aggregation."""

from pathlib import Path

from client.federation.membership.home import Home
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.text import fold
from study.file import flat_toml
from study.network.enrolment import Request, read_flat_toml
from study.network.identity import FingerprintCheck


def trusted(home: Home) -> list[Request]:
    return [read_flat_toml(path, Request) for path in sorted((home.path / "peers").glob("*.toml"))]


def _path(home: Home, peer: Request) -> Path:
    return home.path / "peers" / f"{peer.fingerprint}.toml"


def trust(home: Home, peer: Request) -> None:
    home.audit.append("trusted", site=peer.site, fingerprint=peer.fingerprint)
    _path(home, peer).parent.mkdir(exist_ok=True)
    write_atomically(_path(home, peer), flat_toml(peer))


def distrust(home: Home, peer: Request) -> None:
    _path(home, peer).unlink()
    home.audit.append("distrusted", site=peer.site, fingerprint=peer.fingerprint)


def accept(home: Home, peer: Request, check: FingerprintCheck) -> list[Request]:
    """Trust the site whose request that is. Returns its earlier keys, which this one replaces."""
    if peer.key == home.request.key:
        raise InputError("That is this site's own request. Name another site's.")
    check(peer.key, peer.site)
    earlier = [p for p in trusted(home) if fold(p.site) == fold(peer.site) and p.key != peer.key]
    for old in earlier:
        distrust(home, old)
    trust(home, peer)
    return earlier


def remove(home: Home, name: str) -> None:
    """By its name or its fingerprint."""
    named = [p for p in trusted(home) if fold(name) in (fold(p.site), p.fingerprint)]
    if not named:
        raise InputError(f"No trusted site is named {name!r}.")
    for peer in named:
        distrust(home, peer)
