"""FIF and EEGLAB files, which MNE reads as they are."""

import gzip
import struct
import subprocess
import sys
from pathlib import Path

import mne

from client.eeg.formats.signals import add_device_marks
from client.eeg.formats.source import Hints, Source, blamed_on, check_size
from client.eeg.marks import marks_of

_TRY_MAT = """
import sys, scipy.io
try:
    scipy.io.loadmat(sys.argv[1], appendmat=False)
except Exception:
    pass
"""


def read_fif(path: Path, hints: Hints) -> Source:
    with blamed_on(path, "it is not a continuous FIF recording"):
        _require_no_loop(path)
        return _source(path, mne.io.read_raw_fif(path, verbose="error"), unit="V", scale=1)


def read_eeglab(path: Path, hints: Hints) -> Source:
    with blamed_on(path, "it is not a continuous EEGLAB recording, or its .fdt file is missing"):
        # SciPy's MAT reader crashes the interpreter on some damaged files, so let it try elsewhere.
        subprocess.run(
            [sys.executable, "-P", "-c", _TRY_MAT, path], check=True, capture_output=True
        )
        return _source(path, mne.io.read_raw_eeglab(path, verbose="error"), unit="uV", scale=1e6)


def _require_no_loop(path: Path) -> None:
    """MNE follows a FIF file's chain of tags for ever if damage has bent it into a circle."""
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        seen = set()
        while (position := file.tell()) not in seen:
            seen.add(position)
            if len(tag := file.read(16)) < 16:
                return
            _, _, size, following = struct.unpack(">iiii", tag)
            if following < 0:
                return
            file.seek(following or position + 16 + size)
    raise ValueError("The tags form a loop.")


def _source(path: Path, raw: mne.io.BaseRaw, *, unit: str, scale: float) -> Source:
    check_size(path, n_signals=len(raw.ch_names), sfreq=raw.info["sfreq"], n_times=raw.n_times)
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    source = Source(
        names=raw.ch_names,
        units=[unit] * len(kinds),
        sfreq=raw.info["sfreq"],
        n_times=int(raw.n_times),
        read=lambda picks, start, stop: raw.get_data(picks, start, stop, verbose="error") * scale,
        marks=marks_of(raw),
        kinds={
            n: k if k in ("eog", "ecg", "emg") else "misc" for n, k in kinds.items() if k != "eeg"
        },
        bads=raw.info["bads"],
    )
    add_device_marks(path, source, None)
    return source
