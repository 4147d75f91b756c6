"""EDF files, through MNE."""

from pathlib import Path

import mne

from models.errors import InputError

_BLOCK = 256  # bytes of header for the file, and again for each signal
_BEFORE_COUNTS = 216  # bytes per signal that precede the samples-per-record field


def read_edf(path: Path) -> mne.io.BaseRaw:
    _require_whole(path)
    try:
        return mne.io.read_raw_edf(path, preload=True, encoding="latin1", verbose="error")
    except OSError:
        raise
    except Exception as error:  # MNE meets a mangled header with many kinds of error
        raise InputError(f"{path} has a damaged EDF header. Copy the file again.") from error


def _require_whole(path: Path) -> None:
    """MNE only warns about a file that was cut short, and reads what is left."""
    with path.open("rb") as file:
        header = file.read(_BLOCK)
        try:
            n_records, n_signals = int(header[236:244]), int(header[252:256])
            file.seek(_BLOCK + max(n_signals, 0) * _BEFORE_COUNTS)
            record_bytes = 2 * sum(int(file.read(8)) for _ in range(n_signals))
        except ValueError as error:
            raise InputError(
                f"{path} is truncated or is not an EDF file: its header is incomplete. "
                "Copy the file again."
            ) from error
    size, expected = path.stat().st_size, _BLOCK * (n_signals + 1) + n_records * record_bytes
    if size < expected:
        raise InputError(
            f"{path} is truncated: it has {size:,} of the {expected:,} bytes that its header "
            "announces. Copy the file again."
        )
