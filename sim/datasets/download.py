"""Fetching a data set from its publisher, once."""

import logging
from collections.abc import Mapping
from pathlib import Path

import pooch
import requests
from rich.progress import track

from fedeeg.cache import cache_root
from fedeeg.errors import InputError
from fedeeg.terminal import plain_console


def cache_folder(dataset: str) -> Path:
    return cache_root() / dataset


def download(
    url: str, checksums: Mapping[str, str], folder: Path, *, then: str = "pass --data DIR"
) -> None:
    """Fetch the files that are absent or damaged. A file appears only once its SHA-256 matches."""
    needed = [
        name
        for name, checksum in checksums.items()
        if not (folder / name).is_file() or pooch.file_hash(str(folder / name)) != checksum
    ]
    if not needed:
        return
    console = plain_console(stderr=True)
    console.print(f"Downloading {len(needed)} files from {url} to {folder}")
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=30, chunk_size=2**16)
    by_hand = f"Files already fetched are kept. Try again, or download {url} and {then}."
    for name in track(needed, description="Downloading", console=console):
        try:
            pooch.retrieve(url + name, checksums[name], name, folder, downloader=downloader)
        except requests.HTTPError as error:
            raise InputError(f"The publisher refused {name}: {error}. {by_hand}") from error
        except requests.RequestException as error:
            raise InputError(
                f"Could not download {name}: there is no network connection to {url}. {by_hand}"
            ) from error
        except ValueError as error:
            raise InputError(f"{name} arrived with a wrong checksum. {by_hand}") from error
