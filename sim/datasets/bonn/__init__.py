"""The Bonn epilepsy recordings: five sets of 100, as zips, folders or one CSV of chunks."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import mne
import numpy as np

from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError
from fedeeg.text import decode
from sim.datasets.base import Cohort, Dataset, cut_cohort, data_files, is_litter
from sim.datasets.bonn.chunks import CHUNK, parse_chunks
from study.schema import Simulation, Study

_SETS = "ZONFS"
_SFREQ = 173.61
_SAMPLES = 4097
_MAX_BYTES = 50 * 2**20  # the CSV has 8 MB
_SIGNAL_FILE = re.compile(rf"[{_SETS}]\d{{3}}\.txt", re.IGNORECASE)
_BY_HAND = (
    "Download Z.zip, O.zip, N.zip, F.zip and S.zip in a browser, from the NTSA group's downloads "
    "at upf.edu (Andrzejak et al. 2001), and pass their folder as --data DIR."
)


def load(study: Study, simulation: Simulation) -> Cohort:
    return cut_cohort(recordings(simulation), study)


def recordings(simulation: Simulation) -> Iterator[Recording]:
    if simulation.data is None:
        raise InputError(f"fedeeg cannot download the Bonn data for you. {_BY_HAND}")
    signals: dict[str, tuple[str, np.ndarray]] = {}
    tables: dict[bytes, str] = {}
    for name, place, content in _contents(simulation.data):
        if name.lower().endswith(".csv"):
            tables.setdefault(content, place)
            continue
        recording, samples = name[:4].upper(), _parse_signal(content, place)
        # A zip beside its unpacked folder is harmless, as long as the two agree.
        if not np.array_equal(signals.setdefault(recording, (recording[0], samples))[1], samples):
            raise InputError(f"{place} differs from another copy of {recording}. Remove one.")
    if not signals and len(tables) > 1:
        raise InputError(f"{simulation.data} holds several CSV files. Point --data at one of them.")
    if not signals and tables:
        [(content, place)] = tables.items()
        signals = parse_chunks(decode(content, name=place), name=place)
    if not signals:
        raise InputError(f"{simulation.data} holds no Bonn recordings. {_BY_HAND}")
    return (_recording(name, *signals[name]) for name in sorted(signals))


def _wanted(name: str) -> bool:
    return bool(_SIGNAL_FILE.fullmatch(name)) or name.lower().endswith(".csv")


def _contents(data: str) -> Iterator[tuple[str, str, bytes]]:
    """Each wanted file's name, its place for messages, and its bytes."""
    for path in data_files(data):
        if path.suffix.lower() == ".zip":
            yield from _unzip(path)
        elif _wanted(path.name):
            _require_small(path.stat().st_size, path)
            yield path.name, str(path), path.read_bytes()


def _unzip(path: Path) -> Iterator[tuple[str, str, bytes]]:
    try:
        with zipfile.ZipFile(path) as archive:
            inside = [(PurePosixPath(m.filename.replace("\\", "/")), m) for m in archive.infolist()]
            wanted = [(p.name, m) for p, m in inside if _wanted(p.name) and not is_litter(p.parts)]
            _require_small(sum(member.file_size for _, member in wanted), path)
            for name, member in wanted:
                yield name, f"{name} in {path}", archive.read(member)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or encrypted. Download it again."
        ) from error


def _require_small(size: int, path: Path) -> None:
    if size > _MAX_BYTES:
        raise InputError(f"{path} holds over 50 MB, so it is not Bonn data. Move it elsewhere.")


def _parse_signal(content: bytes, place: str) -> np.ndarray:
    words = decode(content, name=place).split()
    if wrong := next((word for word in words if not re.fullmatch(r"[-+]?\d{1,9}", word)), None):
        raise InputError(f"{place} holds {wrong[:20]!r} among its whole numbers. Copy it again.")
    if len(words) != _SAMPLES:
        raise InputError(
            f"{place} is truncated or altered: it has {len(words):,} samples, not {_SAMPLES:,}. "
            "Copy it again."
        )
    return np.array(words, dtype=float)


def _recording(name: str, label: str, samples: np.ndarray) -> Recording:
    """A recording of one channel and one class, from samples (n_times,) in µV."""
    info = mne.create_info(["EEG"], _SFREQ, "eeg")
    raw = mne.io.RawArray(samples[None] * 1e-6, info, verbose="error")
    return Recording(name=name, subject=name, raw=raw, spans=(Span(0, raw.duration, label),))


BONN = Dataset(
    load=load,
    defaults=lambda stated: {
        "classes": list(_SETS),
        "signal": {
            "channels": ["EEG"],
            "sfreq": _SFREQ,
            "band": "none",
            "reference": "none",
            "window": round(CHUNK / _SFREQ, 4),
            "step": round(CHUNK / _SFREQ, 4),
            "alignment": "none",  # amplitude is much of what tells the sets apart
        },
    },
    credit="Epilepsy recordings of the University of Bonn, Andrzejak et al. 2001.",
    unit="recording",
    notes=(
        "Bonn has no subject ids, so it is split by recording. One person's recordings can fall "
        "on both sides, and the result says little about new patients. The sites are virtual.",
    ),
)
