"""Reading any supported recording."""

import re
from collections.abc import Callable
from functools import lru_cache
from itertools import chain
from os import PathLike
from pathlib import Path

import mne

from client.eeg.formats import mne_files
from client.eeg.formats.bids import add_sidecars
from client.eeg.formats.brainvision import read_brainvision
from client.eeg.formats.companions import shared_stem
from client.eeg.formats.edf.reader import read_edf
from client.eeg.formats.matrices import read_mat, read_npy
from client.eeg.formats.raw.convert import to_raw
from client.eeg.formats.source import Hints, Source, sibling, warn
from client.eeg.formats.text.reader import read_text
from fedeeg.digest import digest_of
from fedeeg.errors import InputError

_READERS: dict[str, Callable[[Path, Hints], Source]] = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".vhdr": read_brainvision,
    ".fif": mne_files.read_fif,
    ".set": mne_files.read_eeglab,
    ".eeg": mne_files.read_nihon_kohden,
    ".lay": mne_files.read_persyst,
    ".data": mne_files.read_nicolet,
    ".gdf": mne_files.read_gdf,
    ".cnt": mne_files.read_cnt,
    ".mat": read_mat,
    ".npy": read_npy,
    ".csv": read_text,
    ".tsv": read_text,
    ".txt": read_text,
}
# By a recording's ending, those of the files that are read through it.
PARTS = {
    ".vhdr": (".eeg", ".dat", ".seg", ".vmrk"),
    ".set": (".fdt",),
    ".eeg": (".21e", ".pnt"),
    ".lay": (".dat",),
    ".data": (".head",),
}
_ENDINGS = "|".join(map(re.escape, [*_READERS, *chain(*PARTS.values()), ".log", ".gz"]))
_FAMILY_ENDING = re.compile(rf"(_eeg|_events|_channels)?({_ENDINGS})*$")


def _reader(path: Path) -> Callable[[Path, Hints], Source] | None:
    reader = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    return (
        reader
        if path.suffix.lower() != ".gz" or reader in (mne_files.read_fif, read_text)
        else None
    )


def is_supported(path: Path) -> bool:
    return _reader(path) is not None


def headers_of(ending: str) -> list[str]:
    """The endings of the files through which one with this ending may be read."""
    return [head for head, parts in PARTS.items() if ending.lower() in parts]


@lru_cache(maxsize=2**17)
def family_of(name: str) -> str:
    """What a recording's name shares with those of its parts, companions and copies.

    It is a digest, because a header may point to a file that was named after the patient.
    """
    return digest_of([_FAMILY_ENDING.sub("", shared_stem(name))])[:16]


def read_raw(path: Path | str, hints: Hints | None = None) -> mne.io.BaseRaw:
    """Open a recording in any format that fedeeg reads.

    Parameters
    ----------
    path : str or Path
        The recording. Where a format has a header and other parts, any of them will do.
    hints : Hints or None
        What the file does not say: `channels` maps its names to those of electrodes, `sfreq` is the
        sampling rate of a text file or matrix in Hz, `unit`, such as "uV", replaces the file's own,
        and `variable` picks one of a MATLAB file's matrices.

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
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_raw takes the path of a file, and not a {type(path).__name__}.")
    path, hints = Path(path), hints or Hints()
    if not path.is_file():
        raise InputError(f"There is no file at {path}.")
    if names := [path.stem + ending for ending in headers_of(path.suffix)]:
        header = next(filter(None, (sibling(path, name) for name in names)), None)
        if not (header or mne_files.is_nihon_kohden(path)):
            raise InputError(f"{path} cannot be read without its header, {' or '.join(names)}.")
        path = header or path
    if not (reader := _reader(path)):
        raise InputError(f"{path} is not in a format that fedeeg reads: {', '.join(_READERS)}.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or export it again.")
    source = reader(path, hints)
    if hints.sfreq not in (None, source.sfreq):
        warn(
            f"It was read at its own {source.sfreq:g} Hz. Only text and matrices take a given rate."
        )
    add_sidecars(path, source)
    raw = to_raw(path, source, hints)
    raw.families = [family_of(name) for name in source.pointers if name]
    return raw
