"""The visual cueing task of NeuroTechX's eeg-notebooks: a Muse headband, and reaction times.

It has trials and no classes, so it serves the analyses and no study trains on it.
"""

from collections.abc import Iterator
from pathlib import Path

from client.analysis.epochs import CuedRecording
from client.analysis.trials import read_trials
from client.eeg.formats.bids import sidecar
from client.eeg.formats.read import read_raw
from fedeeg.errors import InputError
from sim.datasets.base import by_name, data_files

CHANNELS = ("TP9", "AF7", "AF8", "TP10")
FRONTAL = ("AF7", "AF8")
CREDIT = "The visual cueing task of NeuroTechX's eeg-notebooks, a BSD-3 repository."


def find(data: str) -> dict[str, Path]:
    """Each subject's recording. Empty if there is none."""
    return by_name(data_files(data), r"(subject\d+)_eeg\.csv(\.gz)?", lambda m: m[1].lower())


def recordings(data: str) -> Iterator[CuedRecording]:
    """Onsets are the targets'. The conditions, `valid` and `invalid`, say how each was cued."""
    if not (files := find(data)):
        raise InputError(
            f"{data} holds no muse-cueing files, which are named like subject104_eeg.csv.gz and "
            "subject104_events.tsv. Point at their folder."
        )
    return (_read(subject, path) for subject, path in files.items())


def _read(subject: str, path: Path) -> CuedRecording:
    if not (events := sidecar(path, "events")):
        raise InputError(f"{path} has no {subject}_events.tsv beside it. Restore it.")
    return CuedRecording(
        name=path.name, subject=subject, raw=read_raw(path), trials=read_trials(events)
    )
