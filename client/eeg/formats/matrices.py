"""A recording as a bare matrix, in a MATLAB or NumPy file.

Such files hold much else, so one that lacks a rate or names keeps no site from training.
"""

import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from client.eeg.formats.signals import add_device_marks, is_marker, role
from client.eeg.formats.source import (
    MAX_SIGNALS,
    Hints,
    NotARecording,
    Read,
    Source,
    blamed_on,
    check_size,
    given_rate,
    header_number,
    warn,
)
from fedeeg.errors import InputError, abridge, suggest

_MAX_MAT_GB = 1
_FEWEST_SAMPLES = 64
_WANTED = "A recording is one matrix of channels and samples, so save each trial on its own."
# The names of variables, without case and punctuation.
_SIGNAL = re.compile(r"(raw)?(data|eeg|eegdata|signals?|x|val|trial)?")
_RATE = re.compile(r"fs|sf|sr|s?freq|s?rate|fsample|samp(le|ling)?(rate|freq|frequency)(hz)?")
_NAMES = re.compile(r"(ch|chan|channel|electrode)s?(names?|labels?|list)?|labels?|clab|names")
_TRY_MAT = """
import sys, scipy.io
try:
    scipy.io.loadmat(sys.argv[1], appendmat=False)
except Exception:
    pass
"""


def require_sound_mat(path: Path) -> None:
    """SciPy's MAT reader crashes the interpreter on some damaged files, so let it try elsewhere."""
    subprocess.run([sys.executable, "-P", "-c", _TRY_MAT, path], check=True, capture_output=True)


def read_npy(path: Path, hints: Hints) -> Source:
    def mapped() -> np.ndarray:
        """Anew for each read, so that no more than that stays in memory, and no file stays open."""
        return np.lib.format.open_memmap(path, "r")

    with path.open("rb") as file:
        if re.search(rb"'descr': *('\|O'|\[)", file.read(200)):
            raise NotARecording(f"{path} holds Python objects or a table, and no matrix.")
    with blamed_on(path, "it is not a whole NumPy array"):
        shape, is_signal = mapped().shape, _is_signal(mapped())
    if not is_signal:
        raise NotARecording(f"{path} holds an array of shape {shape}. {_WANTED}")
    names, turned = _channels(path, mapped(), [], hints)

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return _by_channel(mapped(), turned)[list(picks), start:stop].astype(float)

    return _source(path, hints, names, mapped().size // len(names), read, rate=None, unit="")


def read_mat(path: Path, hints: Hints) -> Source:
    from pymatreader import read_mat as load  # it imports HDF5, which most sites never need

    if path.stat().st_size > _MAX_MAT_GB * 2**30:
        raise NotARecording(f"{path} is over {_MAX_MAT_GB} GB, the limit. Export it as EDF.")
    with blamed_on(path, "it is not a whole MATLAB file"):
        require_sound_mat(path)
        variables = dict(_flattened(load(path)))
    key = _signal(path, variables, hints.variable)
    names, turned = _channels(path, variables[key], _called(_NAMES, variables), hints)
    rows = list(_by_channel(variables[key], turned))
    for name, value in variables.items():
        if is_marker(_last(name)) and _is_signal(value) and value.shape == rows[0].shape:
            names, rows = [*names, _last(name)], [*rows, value]
        elif any(map(is_marker, name.split("."))) and np.size(value) and not _is_text(value):
            warn(f"The variable {name.split('.')[0]} may hold markers. They are not read.")

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return np.array([rows[pick][start:stop] for pick in picks], dtype=float)

    units = [one for one in _called(re.compile("units?"), variables) if isinstance(one, str)]
    rate = _rate(path, _called(_RATE, variables), hints)
    source = _source(path, hints, names, len(rows[0]), read, rate=rate, unit="".join(units[:1]))
    personal = re.compile(r"(patient|subject)(name|id)?|mrn")
    source.personal = [one for one in _called(personal, variables) if isinstance(one, str)]
    return source


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Every variable, and every field of a structure as `EEG.data`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith(("__", "#")):
                yield from _flattened(inner, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list) and len(value) == 1:
        yield from _flattened(value[0], name)
    elif isinstance(value, list) and not _is_text(value):
        yield name, np.empty(len(value), dtype=object)
    else:
        yield name, value


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _called(pattern: re.Pattern[str], variables: dict[str, Any]) -> list[Any]:
    return [value for name, value in variables.items() if pattern.fullmatch(role(_last(name)))]


def _is_signal(value: Any) -> bool:
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size):
        return False
    return np.squeeze(value).ndim in (1, 2) and max(value.shape) >= _FEWEST_SAMPLES


def _is_text(value: Any) -> bool:
    is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return is_list and all(isinstance(one, str) for one in value)


def _signal(path: Path, variables: dict[str, Any], asked: str | None) -> str:
    """The variable that holds the signal."""
    found = {name: value for name, value in variables.items() if _is_signal(value)}
    if asked and found:
        if asked not in found:
            raise InputError(f"{path} has no matrix {asked!r}. {suggest(asked, found)}")
        return asked
    largest = max((v.size for v in variables.values() if isinstance(v, np.ndarray)), default=0)
    wide = [
        name
        for name, v in found.items()
        if v.ndim > 1 and max(v.shape) * 20 > largest / min(v.shape)
    ]
    rivals = wide or [name for name, value in found.items() if value.size == largest]
    usual = [name for name in rivals if _SIGNAL.fullmatch(role(_last(name)))]
    if not rivals:
        raise NotARecording(f"{path} holds no matrix of signals. {_WANTED}")
    if len(rivals) > 1 and len(usual) != 1:
        raise NotARecording(
            f"{path} has several matrices: {abridge(rivals, 8)}. Name the recording's as variable "
            "under [[recordings]] in site.toml."
        )
    if len(rivals) > 1:
        warn(f"Of the matrices {abridge(rivals, 8)}, {usual[0]} was read.")
    return (usual or rivals)[0]


def _by_channel(matrix: np.ndarray, turned: bool) -> np.ndarray:
    """From either orientation to (n_signals, n_times)."""
    matrix = np.atleast_2d(np.squeeze(matrix))
    return matrix.T if turned else matrix


def _channels(
    path: Path, matrix: np.ndarray, stated: list[Any], hints: Hints
) -> tuple[list[str], bool]:
    """The channels' names, and whether they are the matrix's columns."""
    shape = _by_channel(matrix, False).shape
    lists = [re.split(r"[,;\s]+", one.strip()) if isinstance(one, str) else one for one in stated]
    lists = [[str(name).strip() for name in one] for one in lists if _is_text(one) and len(one)]
    names = next((one for one in lists if len(one) in shape and len(one) <= MAX_SIGNALS), None)
    numbers = [int(key) for key in hints.channels if key.isdecimal() and len(key) < 9]
    if names is None and not numbers:
        counted = f" Its {len(lists[0])} names fit neither side." if lists else ""
        raise NotARecording(
            f"{path} holds a matrix of {shape[0]:,} × {shape[1]:,} without its channels' names."
            f'{counted} In site.toml, give its sfreq, and its channels as in ["Fp1", "Fp2"].'
        )
    count = len(names) if names else min(shape)
    if shape[0] == shape[1]:
        raise InputError(f"{path} holds a square matrix, so which side is time cannot be told.")
    check_size(path, n_signals=count)
    if names is None and max(numbers) != count:
        if max(numbers) > count:
            raise InputError(f"{path} has {count} channels, and site.toml names {max(numbers)}.")
        warn(f"It has {count} channels, and site.toml names only the first {max(numbers)}.")
    return names or [str(n + 1) for n in range(count)], shape[0] != count


def _rate(path: Path, stated: list[Any], hints: Hints) -> float | None:
    rates = set()
    for value in stated:
        try:
            if np.size(value) == 1:
                rates.add(header_number(str(np.squeeze(value)).lower().removesuffix("hz")))
        except ValueError:
            continue
    if len(rates) > 1 and not hints.sfreq:
        found = " and ".join(f"{rate:g}" for rate in sorted(rates))
        raise InputError(f"{path} states the rates {found}. Give the right sfreq in site.toml.")
    return min(rates, default=None)


def _source(
    path: Path,
    hints: Hints,
    names: list[str],
    n_times: int,
    read: Read,
    *,
    rate: float | None,
    unit: str,
) -> Source:
    if not (sfreq := given_rate(path, hints.sfreq, stated=rate) if hints.sfreq else rate):
        raise NotARecording(
            f"{path} has no sampling rate. Give it as sfreq under [[recordings]] in site.toml, or "
            "with --sfreq."
        )
    check_size(path, n_signals=len(names), sfreq=sfreq, n_times=n_times)
    source = Source(names=names, units=[unit] * len(names), sfreq=sfreq, n_times=n_times, read=read)
    with np.errstate(all="ignore"):
        add_device_marks(path, source, None)
    return source
