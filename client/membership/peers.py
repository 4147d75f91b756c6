"""The other sites whose keys this one trusts for secure aggregation."""

from pathlib import Path

from client.membership.home import Home
from models.atomic import write_atomically
from study.network.papers import Request, read_paper, to_bytes


def trusted(home: Home) -> list[Request]:
    return [read_paper(path, Request) for path in sorted((home.path / "peers").glob("*.toml"))]


def _path(home: Home, peer: Request) -> Path:
    return home.path / "peers" / f"{peer.fingerprint}.toml"


def trust(home: Home, peer: Request) -> None:
    home.audit.append("trusted", site=peer.site, fingerprint=peer.fingerprint)
    _path(home, peer).parent.mkdir(exist_ok=True)
    write_atomically(_path(home, peer), to_bytes(peer))


def distrust(home: Home, peer: Request) -> None:
    _path(home, peer).unlink()
    home.audit.append("distrusted", site=peer.site, fingerprint=peer.fingerprint)
