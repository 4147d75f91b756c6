"""PhysioNet's EEG during mental arithmetic: 36 subjects, at rest and then subtracting."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from client.eeg.formats.read import read_raw
from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError
from sim.datasets.base import VIRTUAL_SITES, Dataset, by_name, cut_cohort, data_files
from sim.datasets.download import cache_folder, download
from study.schema import Simulation

URL = "https://physionet.org/files/eegmat/1.0.0/"
_CLASSES = {"1": "rest", "2": "arithmetic"}
_CHANNELS = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz"
# Task files hold a minute and then padding. As much of the longer rest files balances the classes.
_SECONDS = 60


def checksums() -> dict[str, str]:
    words = resources.files("sim.datasets").joinpath("eegmat.sha256").read_text("ascii").split()
    return dict(zip(words[::2], words[1::2], strict=True))


def recordings(simulation: Simulation) -> Iterator[Recording]:
    if simulation.data is None:
        download(URL, checksums(), cache_folder("eegmat"))
    files = _find(simulation.data or str(cache_folder("eegmat")))
    return (_read(path, subject, _CLASSES[run]) for (subject, run), path in files.items())


def _find(data: str) -> dict[tuple[str, str], Path]:
    files = by_name(
        data_files(data), r"subject(\d+)_([12])\.edf", lambda m: (f"Subject{m[1]}", m[2])
    )
    if not files:
        raise InputError(
            f"{data} holds no eegmat files, which are named like Subject00_1.edf. "
            "Point --data at their folder, or leave it out to download them."
        )
    for (subject, run), path in files.items():
        other = "2" if run == "1" else "1"
        if (subject, other) not in files:
            raise InputError(
                f"{path.with_name(f'{subject}_{other}.edf')} is missing, so {subject} has no "
                f"{_CLASSES[other]} class. Restore it, or remove {path.name} as well."
            )
    return files


def _read(path: Path, subject: str, label: str) -> Recording:
    raw = read_raw(path)
    span = Span(0, min(_SECONDS, raw.duration), label)
    return Recording(name=path.name, subject=subject, raw=raw, spans=(span,))


EEGMAT = Dataset(
    load=lambda study, simulation: cut_cohort(recordings(simulation), study),
    recordings=recordings,
    defaults=lambda stated: {
        "classes": list(_CLASSES.values()),
        "signal": {"channels": _CHANNELS.split()},
    },
    credit="EEG During Mental Arithmetic Tasks, Zyma et al. 2019, PhysioNet, ODC-By 1.0.",
    notes=(
        VIRTUAL_SITES,
        f"The first {_SECONDS} s of each file are used, so both classes are equally long.",
    ),
    within_subject_notes=(
        "Rest and arithmetic are separate recordings, and rest always comes first. A model that "
        "has seen a subject's labels can recognise the recording instead of the task, so this "
        "result is optimistic.",
    ),
)
