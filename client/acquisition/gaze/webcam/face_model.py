"""MediaPipe Face Mesh (Apache-2.0), which finds a face and its irises. We do not ship it."""

import hashlib
import io
import tarfile
import zlib
from pathlib import Path

import requests

from fedeeg.atomic import write_atomically
from fedeeg.cache import cache_root
from fedeeg.errors import InputError

# Later MediaPipe packages say that they send usage data.
VERSION = "0.4.1657299874"
URL = f"https://registry.npmjs.org/@mediapipe/face_mesh/-/face_mesh-{VERSION}.tgz"
CHECKSUMS = {
    name: checksum
    for line in Path(__file__).with_name("face_model.sha256").read_text("ascii").splitlines()
    for checksum, name in [line.split()]
}
_LARGEST = 20 * 2**20  # bytes, of the package or of a file in it

Files = dict[str, bytes]


def model_folder() -> Path:
    return cache_root() / f"face_mesh-{VERSION}"


def has_face_model() -> bool:
    return not _wrong(_in_folder(model_folder()))


def load_face_model() -> Files:
    """The very bytes that were checked are the ones that the page gets."""
    if _wrong(files := _in_folder(model_folder())):
        raise InputError(
            "Gaze from a webcam needs the face model, which is missing or damaged on this "
            "computer. Get it once with the face-model command, or under Record and live in the "
            "console."
        )
    return files


def install_face_model(source: Path | None = None) -> Path:
    """From the package or a folder that it was unpacked to. Without either, from its publisher."""
    if source is None:
        return model_folder() if has_face_model() else install_package(_download(), URL)
    if source.is_dir():
        folders = source, source / "package", source / "node_modules/@mediapipe/face_mesh"
        return _install(max(map(_in_folder, folders), key=len), str(source))
    if not source.is_file():
        raise InputError(f"There is no file or folder at {source}.")
    with source.open("rb") as file:
        return install_package(file.read(_LARGEST), str(source))


def install_package(content: bytes, origin: str) -> Path:
    """Nothing is unpacked by a name that the archive gives."""
    files: Files = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            for member in archive:
                name = member.name.removeprefix("package/")
                file = archive.extractfile(member) if member.isfile() else None
                if file and name in CHECKSUMS:
                    files[name] = file.read(_LARGEST)
    except (tarfile.TarError, zlib.error, EOFError, OSError) as error:
        raise InputError(f"{origin} is not a whole .tgz file. Download {URL} again.") from error
    return _install(files, origin)


def _download() -> bytes:
    try:
        with requests.get(URL, timeout=30, stream=True) as response:
            response.raise_for_status()
            content = bytearray()
            for chunk in response.iter_content(2**16):
                content += chunk
                if len(content) > _LARGEST:
                    break
            return bytes(content)
    except requests.RequestException as error:
        reason = "its publisher refused" if error.response is not None else "there is no connection"
        raise InputError(
            f"Could not download the face model, because {reason}. Try again, or download {URL} "
            "on another computer and give that file."
        ) from error


def _in_folder(folder: Path) -> Files:
    paths = (folder / name for name in CHECKSUMS)
    return {p.name: p.read_bytes() for p in paths if p.is_file() and p.stat().st_size <= _LARGEST}


def _wrong(files: Files) -> list[str]:
    found = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return [name for name, checksum in CHECKSUMS.items() if found.get(name) != checksum]


def _install(files: Files, origin: str) -> Path:
    if wrong := _wrong(files):
        fault = "has a wrong checksum" if wrong[0] in files else "is missing"
        raise InputError(
            f"{origin} is not version {VERSION} of the face model: {wrong[0]} {fault}. "
            f"Download {URL} and give that file."
        )
    model_folder().mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        write_atomically(model_folder() / name, content)
    return model_folder()
