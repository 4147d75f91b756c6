"""BrainVision triplets. MNE reads the binary samples; the rest is what it lacks."""

import itertools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import mne
import numpy as np

from client.eeg.formats import source as sources
from client.eeg.formats.copies import find_copy
from client.eeg.formats.signals import add_device_marks
from client.eeg.formats.source import Hints, Read, Source, Spill, blamed_on, check_size, warn
from client.eeg.marks import BREAK, Mark
from fedeeg.errors import InputError

Sections = dict[str, dict[str, str]]

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
# A comma in a description should be written \1. The numbers at the end tell where it stops.
_MARKER = re.compile(
    r"([^,]*),(.*?), *(\d+) *(?:, *(\d*) *(?:, *(-?\d*) *(?:, *(?:\d{14,}|0)?)?)?)?"
)


def read_brainvision(path: Path, hints: Hints) -> Source:
    header = _sections(path)
    with blamed_on(path, "its header lacks a setting or has one that is no number"):
        common = header["common infos"]
        n_signals, sfreq = (
            int(common["numberofchannels"]),
            1e6 / sources.header_number(common["samplinginterval"]),
        )
        claimed = int(common.get("datapoints") or 0)
        check_size(path, n_signals=n_signals, sfreq=sfreq, n_times=claimed or 1)
        rows = [_channel(header["channel infos"][f"ch{n + 1}"]) for n in range(n_signals)]
        names = [row[0] for row in rows]
        stated = [sources.header_number(row[2].strip() or "1") or None for row in rows]
        resolutions = np.array(sources.calibrated(names, stated, hints, default=1.0))
        orientation = common["dataorientation"].upper()
        if orientation not in ("MULTIPLEXED", "VECTORIZED"):
            raise ValueError(orientation)
        is_text = common["dataformat"].upper() == "ASCII"
        segment = int(common.get("segmentdatapoints") or 0)
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(f"{path} holds spectra, not a recording. Export the time-domain data.")
    data = _partner(path, common.get("datafile", ""), (".eeg", ".dat", ".seg"))
    if data is None:
        raise InputError(f"{path} has no data file. Put {path.stem}.eeg beside it.")
    reader = _text if is_text else _binary
    n_times, read = reader(data, header, n_signals, orientation, claimed)
    if n_times < claimed:
        raise InputError(f"{data} is truncated: it has {n_times:,} of {claimed:,} samples.")
    if 0 < claimed < n_times:
        warn(f"The header announces {claimed:,} samples. All {n_times:,} in the file were read.")
    marks = _marks(path, common.get("markerfile", ""), names)
    if segment > 0 and common.get("segmentationtype", "").upper() != "NOTSEGMENTED":
        marks += [Mark(start, 0, BREAK) for start in range(segment, n_times, segment)]
    source = Source(
        names=names,
        units=[row[3] for row in rows],
        sfreq=sfreq,
        n_times=n_times,
        read=lambda picks, start, stop: read(picks, start, stop) * resolutions[list(picks), None],
        marks=marks,
        personal=sources.personal_in(sources.read_small_text(path)),
        pointers=[_named(path, common.get(key, "")).name for key in ("datafile", "markerfile")],
    )
    add_device_marks(path, source, None)
    return source


def _sections(path: Path) -> Sections:
    sections: Sections = {}
    current: dict[str, str] = {}
    for line in map(str.strip, sources.read_small_text(path).split("\n")):
        if match := re.fullmatch(r"\[(.+)\]", line):
            if match[1].lower() == "comment":  # free text, to the end of the file
                break
            current = sections.setdefault(match[1].lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, value = line.split("=", 1)
            key = key.strip().lower()
            repeated_marker = key.startswith("mk") and key in current  # as after editing by hand
            current[f"{key} {len(current)}" if repeated_marker else key] = value.strip()
    return sections


def _fields(entry: str, count: int) -> list[str]:
    return [field.replace("\\1", ",") for field in [*entry.split(","), *[""] * count][:count]]


def _channel(entry: str) -> list[str]:
    """Its name, reference, resolution and unit. In `Fp1,,0,1,µV`, the resolution is 0.1."""
    *named, whole, decimals, unit = _fields(entry, 5)
    if whole.strip().isdecimal() and re.fullmatch(r"\d+([eE][-+]?\d+)?", decimals):
        return [*named, f"{whole},{decimals}", unit]
    return [*named, whole, decimals]


def _named(path: Path, pointer: str) -> PureWindowsPath:
    return PureWindowsPath(pointer.replace("$b", path.stem))


def _partner(path: Path, pointer: str, endings: tuple[str, ...]) -> Path | None:
    """A file named like the header wins, because renaming a triplet leaves its pointers stale."""
    named = _named(path, pointer)
    pointed = sources.sibling(path, named.name)
    twins = (
        sources.sibling(path, path.stem + end) for end in (named.suffix or endings[0], *endings)
    )
    twin = next(filter(None, twins), None)
    if twin and twin != pointed:
        warn(f"The header points to another file, as after renaming. {twin.name} was read.")
    names = (*(path.stem + end for end in endings), named.name)
    return twin or pointed or next(filter(None, (find_copy(path, name) for name in names)), None)


def _binary(
    data: Path, header: Sections, n: int, orientation: str, claimed: int
) -> tuple[int, Read]:
    settings = header.get("binary infos", {})
    kind = settings.get("binaryformat", "INT_16").upper()
    if kind not in _SAMPLE_BYTES or settings.get("usebigendianorder", "NO").upper() != "NO":
        raise InputError(f"{data} is not little-endian {' or '.join(_SAMPLE_BYTES)}. Export it so.")
    if any(
        settings.get(key, "0") != "0" for key in ("dataoffset", "segmentheadersize", "trailersize")
    ):
        raise InputError(f"{data} has bytes between or around its samples. Export it without.")
    n_times, extra = divmod(data.stat().st_size, n * _SAMPLE_BYTES[kind])
    if orientation == "VECTORIZED" and (extra or claimed not in (0, n_times)):
        raise InputError(f"{data} is truncated, or is not the size that its header gives.")
    if extra:
        warn("The data file ends in the middle of a sample, so it was probably cut short.")
    check_size(data, n_signals=n, n_times=min(n_times, 1))
    # MNE gets a header of its own, free of stale pointers, repeated names and the comment block.
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        f"DataFormat=BINARY\nDataOrientation={orientation}\nDataPoints={n_times}",
        f"NumberOfChannels={n}\nSamplingInterval=1000",
        f"[Binary Infos]\nBinaryFormat={kind}\n[Channel Infos]",
        *(f"Ch{number}={number},,1,V" for number in range(1, n + 1)),
    ]
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.vhdr")
        plain.write_text("\n".join(lines), "ascii")
        overrides = {"data_fname": data.resolve()}
        raw = mne.io.read_raw_brainvision(plain, overrides=overrides, verbose="error")
    return n_times, raw.get_data


def _text(data: Path, header: Sections, n: int, orientation: str, claimed: int) -> tuple[int, Read]:
    settings = header.get("ascii infos", {})

    def rows() -> Iterator[np.ndarray]:
        with data.open(encoding="latin-1") as file:
            for line in itertools.islice(file, int(settings.get("skiplines", 0)), None):
                decimal_comma = settings.get("decimalsymbol") == ","
                if words := line.replace(",", "." if decimal_comma else " ").split():
                    yield np.array(words[int(settings.get("skipcolumns", 0)) :], dtype=float)

    with blamed_on(data, "its rows are not all numbers, or not all as long"):
        if orientation == "MULTIPLEXED":
            by_sample = Spill(n)
            for row in rows():
                by_sample.append(row.reshape(1, n))
            return by_sample.n_times, by_sample.read
        in_turn, lengths = Spill(1), []
        for row in rows():
            in_turn.append(row[:, None])
            lengths.append(len(row))
    if len(lengths) != n or len(set(lengths)) != 1:
        raise InputError(f"{data} is truncated: it does not have {n} rows of equal length.")
    size = lengths[0]
    return size, lambda picks, start, stop: np.vstack(
        [in_turn.read([0], pick * size + start, pick * size + stop) for pick in picks]
    )


def _marks(path: Path, pointer: str, names: list[str]) -> list[Mark]:
    file = _partner(path, pointer, (".vmrk",))
    if file is None:
        if pointer:
            warn(f"The marker file {path.stem}.vmrk is missing, so markers and pauses are unknown.")
        return []
    marks = []
    if not (sections := _sections(file)):
        warn(f"The marker file {file.name} is empty, so markers and pauses are unknown.")
    entries = sections.get("marker infos", {}).values()
    for match in map(_MARKER.fullmatch, entries):
        if not match or max(map(len, match.groups("")[2:])) > 15:
            raise InputError(f"{file} is damaged: a marker has no position. Copy it again.")
        kind, description, position, points, number = match.groups("")
        start, length, channel = int(position) - 1, int(points or 0), int(number.strip("-") or 0)
        mark = Mark(start, length, f"{kind}/{description}".replace("\\1", ","))
        if mark.is_break:
            mark = Mark(start, 0, BREAK)
        elif mark.is_bad and 0 < channel <= len(names) and "-" not in number:
            mark = Mark(start, length, mark.label, channel=names[channel - 1])
        elif length == 1 and not mark.is_bad:  # the format's way to write an instant
            mark = Mark(start, 0, mark.label)
        marks.append(mark)
    return marks
