"""Reading any supported recording."""

from collections.abc import Callable
from pathlib import Path

import mne

from client.eeg.formats.bids import add_sidecars
from client.eeg.formats.brainvision import read_brainvision
from client.eeg.formats.edf import read_edf
from client.eeg.formats.mne_files import read_eeglab, read_fif
from client.eeg.formats.raw import to_raw
from client.eeg.formats.source import Hints, Source, sibling, warn
from client.eeg.formats.text.reader import read_text
from models.errors import InputError

_READERS: dict[str, Callable[[Path, Hints], Source]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".vhdr": read_brainvision,
    ".fif": read_fif,
    ".set": read_eeglab,
    ".csv": read_text,
    ".tsv": read_text,
    ".txt": read_text,
}
# Files that are read through another one, and that one's ending.
PARTS = {".eeg": ".vhdr", ".dat": ".vhdr", ".seg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def _reader(path: Path) -> Callable[[Path, Hints], Source] | None:
    reader = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    return reader if path.suffix.lower() != ".gz" or reader in (read_fif, read_text) else None


def is_supported(path: Path) -> bool:
    return _reader(path) is not None


def read_raw(path: Path | str, hints: Hints | None = None) -> mne.io.BaseRaw:
    """Scalp electrodes have their standard names and the type `eeg`; nothing else has that type.

    Annotations hold the markers, breaks and bad stretches. Doubts are given as `ReadWarning`.
    """
    path, hints = Path(path), hints or Hints()
    if not path.is_file():
        raise InputError(f"There is no file at {path}.")
    if ending := PARTS.get(path.suffix.lower()):
        if not (header := sibling(path, path.stem + ending)):
            raise InputError(f"{path} cannot be read without its header, {path.stem}{ending}.")
        path = header
    if not (reader := _reader(path)):
        raise InputError(f"{path} is not in a format that fedeeg reads: {', '.join(_READERS)}.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or export it again.")
    source = reader(path, hints)
    if hints.sfreq not in (None, source.sfreq):
        warn(f"It was read at its own {source.sfreq:g} Hz. Only text files take a given rate.")
    add_sidecars(path, source)
    return to_raw(path, source, hints)
