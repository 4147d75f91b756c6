"""Three public cohorts of patients and controls, with one recording for each person."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from client.dataset.sheets.patients import read_patients
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import Hints, blamed_on, collected_warnings, read_small
from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError
from fedeeg.text import fold
from sim.datasets.arrays import mat_array, recording_of
from sim.datasets.base import (
    VIRTUAL_SITES,
    Dataset,
    by_name,
    cut_cohort,
    data_files,
    is_litter,
    required_data,
)
from study.schema import Simulation

_MOSCOW = "F7 F3 F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
_ADHD = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz".split()  # noqa: SIM905
_EPOC = "AF3 AF4 F3 F4 F7 F8 FC5 FC6 O1 O2 P7 P8 T7 T8".split()  # noqa: SIM905
_MOSCOW_CLASSES = {"norm": "control", "sch": "schizophrenia"}
_MOSCOW_SAMPLES, _MOSCOW_BYTES = 7680, 2**23  # of a channel, and the most that a file may take


def _moscow(simulation: Simulation) -> Iterator[Recording]:
    data = required_data(
        simulation, "norm.zip and sch.zip from brain.bio.msu.ru/eeg_schizophrenia.htm"
    )
    seen: dict[str, tuple[str, str, bytes]] = {}
    for place, content in _eea_files(data):
        path = PurePosixPath(place)
        words = (re.match(r"norm|sch", part.lower()) for part in reversed(path.parent.parts))
        if not (group := next(filter(None, words), None)):
            raise InputError(f"{place} lies in neither norm nor sch, so its class is not known.")
        first, *same = seen.setdefault(path.stem, (place, group[0], content))
        if same != [group[0], content]:
            raise InputError(f"{first} and {place} differ, and have one name. Remove one.")
        if first != place:  # a zip beside the folder that it was unpacked to
            continue
        with blamed_on(Path(place), "it does not hold one number on each line"):
            values = np.array(content.split(), dtype=float)
        if values.size != len(_MOSCOW) * _MOSCOW_SAMPLES:
            raise InputError(
                f"{place} holds {values.size:,} numbers, not {len(_MOSCOW) * _MOSCOW_SAMPLES:,}. "
                "Copy it again."
            )
        signal = values.reshape(len(_MOSCOW), -1)
        yield recording_of(path.name, path.stem, signal, _MOSCOW, _MOSCOW_CLASSES[group[0]])


def _eea_files(data: str) -> Iterator[tuple[str, bytes]]:
    """Each file's place and content, whether it is still zipped or not."""
    for path in data_files(data):
        if path.suffix.lower() == ".eea":
            yield path.as_posix(), read_small(path)
        elif path.suffix.lower() == ".zip":
            with blamed_on(path, "it is not a whole zip file"), zipfile.ZipFile(path) as archive:
                members = {
                    member.filename: archive.read(member)
                    for member in archive.infolist()
                    if member.filename.lower().endswith(".eea")
                    and member.file_size <= _MOSCOW_BYTES
                    and not is_litter(member.filename.split("/"))
                }
            yield from ((f"{path.as_posix()}/{name}", content) for name, content in members.items())


def _adhd(simulation: Simulation) -> Iterator[Recording]:
    data = required_data(simulation, "EEG data for ADHD / Control children from IEEE DataPort")
    for subject, path in by_name(
        data_files(data), r"(v\d+p?)\.mat", lambda m: m[1].lower()
    ).items():
        if not (group := re.match(r"adhd|control", path.parent.name.lower())):
            raise InputError(
                f"{path} lies in no folder like ADHD_part1 or Control_part1, so its class is "
                "not known."
            )
        signal = mat_array(path, len(_ADHD), axis=1).T
        yield recording_of(path.name, subject, signal, _ADHD, group[0])


def _guinea_bissau(simulation: Simulation) -> Iterator[Recording]:
    data = required_data(simulation, "the Guinea-Bissau files from zenodo.org/record/1252141")
    paths = [p for p in data_files(data) if "nigeria" not in str(p.relative_to(data)).lower()]
    files = by_name(paths, r"signal-(\d+)\.csv(\.gz)?", lambda m: m[1])
    sheets = by_name(paths, r"metadata_guineabissau\.csv", lambda m: "sheet")
    if files and not sheets:
        raise InputError(f"{data} lacks metadata_guineabissau.csv, which says who has epilepsy.")
    with collected_warnings():  # of how each file was read, which is the same for all
        groups = (
            {p.id: fold(p.diagnosis or "") for p in read_patients(sheets["sheet"])} if files else {}
        )
        raws = {number: read_raw(path, Hints(sfreq=128)) for number, path in files.items()}
    for number, raw in raws.items():
        if groups.get(number) not in ("control", "epilepsy"):
            raise InputError(f"{sheets['sheet']} gives {files[number].name} no known group.")
        spans = (Span(0, raw.duration, groups[number]),)
        yield Recording(name=files[number].name, subject=f"signal-{number}", raw=raw, spans=spans)


def _cohort(
    read: Callable[[Simulation], Iterable[Recording]],
    condition: str,
    channels: list[str],
    *,
    seconds: int,
    credit: str,
    confounds: tuple[str, ...],
) -> Dataset:
    """Everyone gives their first `seconds`, so that no model can learn a recording's length."""

    def recordings(simulation: Simulation) -> list[Recording]:
        found = sorted(read(simulation), key=lambda recording: recording.subject)
        if not found:
            raise InputError(
                f"{simulation.data} holds no {simulation.dataset} files. Point --data at the "
                "publisher's folders."
            )
        return [
            replace(one, spans=(Span(0, min(one.raw.duration, seconds), one.spans[0].label),))
            for one in found
        ]

    return Dataset(
        load=lambda study, simulation: cut_cohort(recordings(simulation), study),
        recordings=recordings,
        defaults=lambda stated: {
            "classes": ["control", condition],
            "level": "subject",
            "signal": {"channels": channels},
        },
        credit=credit,
        notes=(*confounds, VIRTUAL_SITES, f"The first {seconds} s of each recording are used."),
    )


MOSCOW = _cohort(
    _moscow,
    "schizophrenia",
    _MOSCOW,
    seconds=60,
    credit="Gorbachevskaya and Borisov, Moscow State University; Borisov et al. 2005.",
    confounds=(
        "Known confounds: the files do not say when or how each group was recorded, nor anyone's "
        "age, so a difference in set-up cannot be ruled out. Their gain is doubtful: the unit is "
        "said to be µV, and the signal is about ten times too large for that.",
    ),
)
ADHD = _cohort(
    _adhd,
    "adhd",
    _ADHD,
    seconds=60,
    credit="EEG data for ADHD / Control children, Nasrabadi et al. 2020, IEEE DataPort, CC BY.",
    confounds=(
        "Known confounds: a recording's length follows the class, because slower children took "
        "longer over the task, so all are cut to one length. The files give no unit.",
    ),
)
GUINEA_BISSAU = _cohort(
    _guinea_bissau,
    "epilepsy",
    _EPOC,
    seconds=90,
    credit="van Hees et al. 2018, Zenodo record 1252141, CC BY 4.0.",
    confounds=(
        "Known confounds: the recording day follows the class, since 48 of the 51 patients and 3 "
        "of the 46 controls were recorded on one day. So does the order of eyes open and closed: "
        "13 controls and no patient began with open eyes. A model can score well by either.",
    ),
)
