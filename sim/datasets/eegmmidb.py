"""PhysioNet's motor movement and imagery: 109 subjects, each with 14 runs of 64 channels."""

import re
import statistics
from collections.abc import Collection, Iterator
from dataclasses import replace
from importlib import resources
from pathlib import Path

from client.eeg.formats.read import read_raw
from client.eeg.marks import marks_of
from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError, abridge, suggest
from sim.datasets.base import Cohort, Dataset, by_name, cut_cohort, data_files
from sim.datasets.download import cache_folder, download
from study.schema import Simulation, Study
from study.validation import Tables

Files = dict[tuple[str, int], Path]  # by subject and run

URL = "https://physionet.org/files/eegmmidb/1.0.0/"
N_SUBJECTS = 20  # that are downloaded unless the study names others
# Each class's marker and runs: T1 and T2 change their meaning from run to run.
CLASSES = {
    "eyes-open": ("T0", (1,)),
    "eyes-closed": ("T0", (2,)),
    "imagined-left-fist": ("T1", (4, 8, 12)),
    "imagined-right-fist": ("T2", (4, 8, 12)),
    "imagined-both-fists": ("T1", (6, 10, 14)),
    "imagined-both-feet": ("T2", (6, 10, 14)),
    "moved-left-fist": ("T1", (3, 7, 11)),
    "moved-right-fist": ("T2", (3, 7, 11)),
    "moved-both-fists": ("T1", (5, 9, 13)),
    "moved-both-feet": ("T2", (5, 9, 13)),
    "rest": ("T0", tuple(range(3, 15))),
}
FIVE_CLASSES = list(CLASSES)[1:6]
_CHANNELS = (
    "FC5 FC3 FC1 FCz FC2 FC4 FC6 C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6 Fp1 Fpz Fp2 "
    "AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FT8 T7 T8 T9 T10 TP7 TP8 "
    "P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz"
)
_NAME = re.compile(r"(S\d{3})R(0[1-9]|1[0-4])\.edf", re.IGNORECASE)
_SFREQ = 160
_BASELINE = 60  # seconds; padding follows
TRIAL = 4  # seconds, and a little more in the files


def checksums() -> dict[str, str]:
    """The publisher's, which MNE ships."""
    listed = resources.files("mne").joinpath("data", "eegbci_checksums.txt")
    words = listed.read_text("utf-8").split()
    return dict(zip(words[::2], words[1::2], strict=True))


def find(data: str) -> Files:
    """A mirror made by wget or MNE is one folder deeper than other data sets."""
    paths = set(data_files(data))
    for folder in Path(data).glob("*/files"):
        paths.update(data_files(str(folder)))
    return by_name(sorted(paths), _NAME.pattern, lambda m: (m[1].upper(), int(m[2])))


def files_for(simulation: Simulation, runs: Collection[int]) -> Files:
    """Those of these runs that --data holds, or else the publisher's."""
    if simulation.data is not None:
        return {key: path for key, path in _present(simulation.data).items() if key[1] in runs}
    files, known = _cached(simulation, runs), checksums()
    names = {f"{subject}/{path.name}": subject for (subject, _), path in files.items()}
    if unknown := [subject for name, subject in names.items() if name not in known]:
        raise InputError(f"eegmmidb has no subject {unknown[0]!r}. They are S001 to S109.")
    download(URL, {name: known[name] for name in names}, cache_folder("eegmmidb"))
    return files


def _present(data: str) -> Files:
    if not (files := find(data)):
        raise InputError(
            f"{data} holds no eegmmidb files, which are named like S001R04.edf. Point --data at "
            "their folder, unpacked if it is a zip, or leave it out to download them."
        )
    return files


def _cached(simulation: Simulation, runs: Collection[int]) -> Files:
    subjects = {f"S{number:03}" for number in range(1, N_SUBJECTS + 1)}
    if isinstance(simulation.sites, dict):
        subjects = {subject for members in simulation.sites.values() for subject in members}
    return {
        (subject, run): cache_folder("eegmmidb") / subject / f"{subject}R{run:02}.edf"
        for subject in sorted(subjects.union(simulation.test_subjects or ()))
        for run in sorted(runs)
    }


def runs_of(classes: Collection[str]) -> set[int]:
    if unknown := [name for name in classes if name not in CLASSES]:
        raise InputError(f"eegmmidb has no class {unknown[0]!r}. {suggest(unknown[0], CLASSES)}")
    return {run for name in classes for run in CLASSES[name][1]}


def _read(path: Path, subject: str, run: int) -> tuple[Recording, list[Span]]:
    """The recording, and the trials that were left out."""
    raw = read_raw(path)
    labels = {marker: name for name, (marker, runs) in CLASSES.items() if run in runs}
    if run <= 2:
        # In pieces as long as a trial, or the filter's edges would tell the classes apart.
        starts = range(0, max(int(min(_BASELINE, raw.duration)) - TRIAL, 0) + 1, TRIAL)
        spans = [Span(start, TRIAL, labels["T0"]) for start in starts]
        return Recording(name=path.name, subject=subject, raw=raw, spans=tuple(spans)), []
    sfreq = raw.info["sfreq"]
    trials = [
        Span(mark.start / sfreq, mark.length / sfreq, labels[mark.label])
        for mark in marks_of(raw)
        if mark.label in labels
    ]
    cued = [span.duration for span in trials if span.label != "rest"]
    if not any(cued):
        raise InputError(
            f"{path} has no T1 or T2 marker with a duration. Use the publisher's own file."
        )
    usual = statistics.median_high(cued)
    odd = [span for span in trials if not 0.9 * usual <= span.duration <= 2 * usual]
    spans = [span for span in trials if span not in odd]
    return Recording(name=path.name, subject=subject, raw=raw, spans=tuple(spans)), odd


def cohort_of(study: Study, files: Files) -> Cohort:
    rates: dict[float, set[str]] = {}
    left_out: list[str] = []

    def noted() -> Iterator[Recording]:
        for (subject, run), path in files.items():
            recording, odd = _read(path, subject, run)
            rates.setdefault(recording.raw.info["sfreq"], set()).add(subject)
            left_out.extend(subject for span in odd if span.label in study.classes)
            yield recording

    cohort = cut_cohort(noted(), study)
    notes = [
        f"Recorded at {rate:g} Hz instead of {_SFREQ}: {abridge(sorted(subjects))}."
        for rate, subjects in rates.items()
        if rate != _SFREQ
    ]
    if left_out:
        notes.append(
            f"Trials left out as cut short or far too long: {len(left_out)}, of "
            f"{abridge(sorted(set(left_out)))}."
        )
    return replace(cohort, notes=tuple(notes))


def load(study: Study, simulation: Simulation) -> Cohort:
    runs = runs_of(study.classes)
    files = files_for(simulation, runs)
    cohort = cohort_of(study, files)
    present = find(simulation.data) if simulation.data else files
    missing = {s: [run for run in sorted(runs) if (s, run) not in files] for s, _ in present}
    if simulation.devices and (idle := [s for s in missing if len(missing[s]) == len(runs)]):
        raise InputError(
            f"{abridge(idle)} has no run of the study's classes, so cannot be given a device. "
            "Move those files out of --data."
        )
    lacking = [f"{s} ({', '.join(map(str, own))})" for s, own in missing.items() if own]
    note = f"Subjects take part with the runs that they have. Missing runs: {abridge(lacking)}."
    return replace(cohort, notes=(note,) * bool(lacking) + cohort.notes)


def recordings(simulation: Simulation) -> Iterator[Recording]:
    """Of every run that is there. `load` has fetched those that the study needs."""
    every = runs_of(CLASSES)
    files = _present(simulation.data) if simulation.data else _cached(simulation, every)
    return (_read(path, *key)[0] for key, path in files.items() if path.is_file())


def defaults(stated: Tables) -> Tables:
    """Those of the five classes that the files hold or, if that is not two, all that they hold."""
    classes, data = FIVE_CLASSES, stated["simulation"].get("data")
    if isinstance(data, str) and "classes" not in stated:
        runs = {run for _, run in _present(data)}
        held = [name for name in CLASSES if name != "rest" and runs & runs_of([name])]
        choices = ([name for name in FIVE_CLASSES if name in held], held, FIVE_CLASSES)
        classes = next(names for names in choices if len(names) > 1)
    return {"classes": classes, "signal": {"channels": _CHANNELS.split()}}


EEGMMIDB = Dataset(
    load=load,
    recordings=recordings,
    defaults=defaults,
    credit="EEG Motor Movement/Imagery Dataset, Schalk et al. 2004, PhysioNet, ODC-By 1.0.",
    notes=("The sites are virtual: one laboratory recorded every subject.",),
    within_subject_notes=(
        "Eyes open, eyes closed and each pair of movements have runs of their own. A model that "
        "has seen a subject's labels can recognise the run instead of the task, so this result is "
        "optimistic unless the classes share their runs.",
    ),
)
