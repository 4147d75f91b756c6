"""Telling from its files what --data holds."""

import re
from collections.abc import Callable
from pathlib import Path

from client.dataset.folder import is_site
from fedeeg.errors import InputError
from sim.datasets import eegmmidb, muse
from sim.datasets.base import data_files
from sim.datasets.shin.files import find_copies


def _named(pattern: str) -> Callable[[str], bool]:
    return lambda data: any(re.fullmatch(pattern, p.name, re.IGNORECASE) for p in data_files(data))


# How each is found, and a name that it has.
_SIGNS: dict[str, tuple[Callable[[str], object], str]] = {
    "bonn": (_named(r"[ZONFS](\d{3}\.txt|\.zip)|.*(seizure|bonn).*\.(csv|zip)"), "Z.zip"),
    "eegmat": (_named(r"subject\d+_[12]\.edf"), "Subject00_1.edf"),
    "eegmmidb": (eegmmidb.find, "S001R04.edf"),
    "muse-cueing": (muse.find, "subject104_eeg.csv.gz"),
    "shin-dsr": (find_copies, "VP001-EEG"),
}


def held(data: str, *wanted: str) -> list[str]:
    """Those of the `wanted` public data sets that are there, or `folder` for a user's own sites."""
    root = Path(data)
    if is_site(root):
        return ["folder"]
    inside = list(root.iterdir()) if root.is_dir() else []
    sites = [path for path in inside if is_site(path)]
    places = [path for path in inside if path not in sites] if sites else [root]
    found = [name for name in wanted if any(_SIGNS[name][0](str(place)) for place in places)]
    if not (found or sites):
        names = ", ".join(f"no {name} files (such as {_SIGNS[name][1]})" for name in wanted)
        raise InputError(
            f"{data} holds {names} and no site.toml. If the files have other names, say what they "
            "are with --dataset. For your own recordings, draft a site.toml with: "
            "fedeeg-site init FOLDER"
        )
    return found or ["folder"]


def first_of(*wanted: str, default: str) -> Callable[[str | None], str]:
    """A paper's `detect`. `default` is for a command without --data."""
    return lambda data: held(data, *wanted)[0] if data else default
