"""BIDS sidecars: the events.tsv and channels.tsv beside a file named `..._eeg`."""

import re
from pathlib import Path

from client.eeg.channels import difference, electrode
from client.eeg.formats.copies import find_copy, original_name
from client.eeg.formats.source import Source, warn
from client.eeg.formats.table import read_table
from client.eeg.marks import Mark
from fedeeg.text import fold

FORMULA = re.compile("'*[-+=@]")  # how one starts, behind any apostrophes
_EVENTS = {name: (name,) for name in ("onset", "duration", "trial type", "value")}
_CHANNELS = {name: (name,) for name in ("name", "type", "status")}
_KINDS = {"EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "EMG": "emg"}


def subject_of(path: Path) -> str | None:
    return match[1] if (match := re.match(r"sub-([^\W_]+)_.*eeg\.", path.name)) else None


def sidecar(path: Path, kind: str) -> Path | None:
    """The file's own, or else one that it inherits from a folder above."""
    name = original_name(path.name)
    stem, found, _ = name.rpartition("_eeg.")
    if not found:
        return None
    if own := find_copy(path, f"{stem}_{kind}.tsv"):
        return own
    for folder in path.absolute().parents[:4] if subject_of(Path(name)) else ():
        names = {original_name(file.name) for file in folder.glob(f"*{kind}*")}
        shared = (Path(n) for n in names - {f"{stem}_{kind}.tsv"} if n.endswith(f"{kind}.tsv"))
        fitting = [n.name for n in shared if set(n.stem.split("_")) <= {*stem.split("_"), kind}]
        if folder != path.absolute().parent and f"{stem}_{kind}.tsv" in names:
            fitting.append(f"{stem}_{kind}.tsv")
        if fitting:
            inherited = max(sorted(fitting), key=len)
            return find_copy(folder / inherited, inherited)
        if (folder / "dataset_description.json").exists():
            break
    return None


def add_sidecars(path: Path, source: Source) -> None:
    if events := sidecar(path, "events"):
        for row in read_table(events, _EVENTS, required=("onset",), decimals=True):
            label, value = (_as_sent(row.text(column)) for column in ("trial type", "value"))
            if (onset := row.number("onset")) is not None:
                start, length = (
                    round(s * source.sfreq) for s in (onset, row.number("duration") or 0)
                )
                mark = Mark(start, length if length > 1 else 0, label or value or "event", value)
                source.marks.append(mark)
        # A converter copies the file's own markers into the table, which then adds their values.
        listed = {(mark.start, mark.label) for mark in source.marks if mark.value}
        source.marks = [m for m in source.marks if m.value or (m.start, m.label) not in listed]
    if channels := sidecar(path, "channels"):
        for row in read_table(channels, _CHANNELS, required=("name",)):
            name, is_bad = (
                _as_in_file(row.text("name"), source),
                row.text("status").lower() == "bad",
            )
            if name and (kind := row.text("type").upper()) not in ("EEG", "", "N/A"):
                source.kinds[name] = _KINDS.get(kind, "misc")
            if name and is_bad:
                source.bads.append(name)
            elif is_bad:
                warn(f"{channels.name} calls {row.text('name')} bad, and no channel has that name.")


def _as_sent(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a marker as a formula."""
    return "" if cell == "n/a" else cell.removeprefix("'") if FORMULA.match(cell) else cell


def _as_in_file(name: str, source: Source) -> str | None:
    """A converter tidies the names in its table, and leaves those in the recording alone."""
    for spelt in (str, fold, difference, electrode):
        if found := [own for own in source.names if spelt(name) and spelt(own) == spelt(name)]:
            return found[0]
    return None
