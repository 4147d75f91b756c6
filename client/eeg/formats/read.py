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
from fedeeg.errors import InputError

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
    """Open a recording in any format that fedeeg reads.

    Parameters
    ----------
    path : str or Path
        The recording. Where a format has a header and other parts, any of them will do.
    hints : Hints or None
        What the file does not say: `channels` maps its names to those of electrodes, `sfreq` is a
        text file's sampling rate in Hz, and `unit`, such as "uV", replaces the file's own.

    Returns
    -------
    raw : mne.io.BaseRaw
        Its `get_data()` is of shape (n_chans, n_times), with EEG in volts, as always in MNE.
        Scalp electrodes have their standard names and the type `eeg`; nothing else has that type.
        Annotations hold the markers, breaks and bad stretches.

    Raises
    ------
    InputError
        If the file or its header is missing, or it is empty, damaged or in an unknown format.

    Warns
    -----
    ReadWarning
        For each doubt about how the file was read.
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
