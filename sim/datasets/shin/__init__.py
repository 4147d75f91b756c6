"""The discrimination/selection response task of Shin et al. 2018: 26 subjects, task against rest.

The layout is known from public loaders and not from a real file, so all that is relied on is
checked.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from pymatreader import read_mat

from client.eeg.channels import electrode
from client.eeg.formats.read import read_raw
from client.eeg.formats.source import Hints, blamed_on, collected_warnings
from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError, abridge
from sim.datasets.base import Dataset, cut_cohort
from sim.datasets.shin.files import BRAINVISION, MAT, Copy, find_copies, unpacked
from study.schema import Simulation

CHANNELS = [
    "Fp1", "AFF5h", "AFz", "F1", "FC5", "FC1", "T7", "C3", "Cz", "CP5", "CP1", "P7", "P3", "Pz",
    "POz", "O1", "Fp2", "AFF6h", "F2", "FC2", "FC6", "C4", "T8", "CP2", "CP6", "P4", "P8", "O2",
]  # fmt: skip
_RESPELT = {"AFF5": "AFF5h", "AFF6": "AFF6h"}  # in the BrainVision form
_MAT_SFREQ, _BRAINVISION_SFREQ = 200, 1000
_BLOCK, _TRIALS = 48, (16, 32)  # the codes of a block's onset, and of "O" and "X"
_N_SESSIONS, _N_TRIALS = 3, 20
_N_BLOCKS = (6, 3)  # in a session: as public loaders find, and as the 3D CNN paper counts
_SECONDS = 20  # of each class in a block
_LEAD = 30  # seconds before a session's first marker, in the MAT form
_TRIAL_SECONDS = (1.5, 3.0)  # they last about 2 s
_PLAUSIBLE_UV = (0.2, 2000.0)
_BY_HAND = (
    "Download EEG_01-26_MATLAB.zip, or any of VP001.zip to VP026.zip, from "
    "https://doc.ml.tu-berlin.de/simultaneous_EEG_NIRS/ and pass their folder as --data DIR."
)


def recordings(simulation: Simulation) -> Iterator[Recording]:
    if simulation.data is None:
        raise InputError(f"fedeeg cannot download the Shin data for you. {_BY_HAND}")
    if not (copies := find_copies(simulation.data)):
        raise InputError(f"{simulation.data} holds no cnt_dsr.mat or gonogo1.vhdr. {_BY_HAND}")
    return (recording for subject, copy in copies.items() for recording in _read(subject, copy))


def _read(subject: str, copy: Copy) -> Iterator[Recording]:
    with unpacked(copy) as files:
        form = BRAINVISION if files and not files.keys() & MAT else MAT
        if missing := [name for name in form if name not in files]:
            raise InputError(f"{copy} lacks {abridge(missing)}. Restore it, or remove {subject}.")
        for name in (name for name in form if name == MAT[0] or name.endswith(".vhdr")):
            raw, spans = _mat(files[name], files[MAT[1]]) if form == MAT else _session(files[name])
            yield Recording(name=f"{subject}/{name}", subject=subject, raw=raw, spans=spans)


def _require(holds: object, path: Path, fact: str) -> None:
    if not holds:
        raise InputError(
            f"{path} is not laid out as the Shin DSR data is known to be: {fact}. Download it "
            "again, or move this subject out of --data."
        )


def _fields(path: Path, *names: str) -> list[np.ndarray]:
    """Of the structure that is named after its file."""
    variable = path.stem.lower()
    with blamed_on(path, "it is no MATLAB file"), collected_warnings():
        contents = read_mat(path)
    found = []
    for name in names:
        value = contents
        for key in (variable, *name.split(".")):
            _require(isinstance(value, dict) and key in value, path, f"it lacks {variable}.{name}")
            value = value[key]
        with blamed_on(path, f"{variable}.{name} has the wrong type"):
            found.append(np.atleast_1d(np.asarray(value, str if name == "clab" else float)))
    return found


def _mat(signals: Path, markers: Path) -> tuple[mne.io.BaseRaw, tuple[Span, ...]]:
    x, fs, clab = _fields(signals, "x", "fs", "clab")
    _require(fs.tolist() == [_MAT_SFREQ], signals, f"fs is {fs.squeeze()}, not {_MAT_SFREQ} Hz")
    _require(
        x.shape[1:] == clab.shape,
        signals,
        f"x has the shape {x.shape}, not samples × the {clab.size} channels of clab",
    )
    names = [electrode(_RESPELT.get(name, name)) for name in clab.tolist()]
    _require_channels(names, signals)
    info = mne.create_info(CHANNELS, _MAT_SFREQ, "eeg")
    raw = mne.io.RawArray(x.T[[names.index(c) for c in CHANNELS]] * 1e-6, info, verbose="error")
    _require_microvolts(raw, signals)
    times, codes = _fields(markers, "time", "event.desc")
    _require(
        times.shape == codes.shape == (times.size,),
        markers,
        f"it has {times.size} times for {codes.size} codes",
    )
    return raw, _spans(times / 1000, codes, raw.duration, markers, _N_SESSIONS, _LEAD)


def _session(header: Path) -> tuple[mne.io.BaseRaw, tuple[Span, ...]]:
    with collected_warnings():  # what they warn of is checked here
        raw = read_raw(header, Hints(channels=_RESPELT))
    sfreq = raw.info["sfreq"]
    _require(sfreq == _BRAINVISION_SFREQ, header, f"it has {sfreq:g} Hz, not {_BRAINVISION_SFREQ}")
    _require_channels(raw.ch_names, header)
    _require_microvolts(raw.pick(CHANNELS).load_data(verbose="error"), header)
    marks = zip(raw.annotations.onset, raw.annotations.description, strict=True)
    events = [
        (onset, int(match[1]))
        for onset, label in marks
        if (match := re.fullmatch(r"Stimulus/S\s*(\d{1,3})", label))
    ]
    times, codes = np.reshape(events, (-1, 2)).T
    return raw, _spans(times, codes, raw.duration, header, 1, _SECONDS)


def _require_channels(names: list, path: Path) -> None:
    wrong = [channel for channel in CHANNELS if names.count(channel) != 1]
    _require(not wrong, path, f"it lacks or repeats the channels {abridge(wrong)}")


def _require_microvolts(raw: mne.io.BaseRaw, path: Path) -> None:
    data = raw.get_data()
    _require(np.isfinite(data).all(), path, "some of its samples are not numbers")
    spread, (low, high) = np.median(data.std(axis=1)) * 1e6, _PLAUSIBLE_UV
    _require(low <= spread <= high, path, f"its amplitude, {spread:.2g}, is not EEG in µV")


def _spans(
    times: np.ndarray, codes: np.ndarray, duration: float, path: Path, n_sessions: int, lead: float
) -> tuple[Span, ...]:
    """Rest before each block's onset and the task after it. Other codes are ignored.

    The markers' `times` and `codes` are (n_markers,). `times`, `duration` and `lead` are in
    seconds.
    """
    known = np.isin(codes, (_BLOCK, *_TRIALS))
    times, starts = times[known], np.flatnonzero(codes[known] == _BLOCK)
    expected = [n_sessions * n for n in _N_BLOCKS]
    _require(
        len(starts) in expected,
        path,
        f"it has {len(starts)} block onsets (code {_BLOCK}), not {expected[0]} or {expected[1]}",
    )
    _require(starts[0] == 0, path, "trials come before the first block's onset")
    _require((np.diff(times) >= 0).all(), path, "its markers are not in order of time")
    spans: list[Span] = []
    free = 0.0  # when the last trial ended
    for number, (onset, *trials) in enumerate(np.split(times, starts[1:])):
        block = f"block {number + 1}"
        _require(
            len(trials) == _N_TRIALS,
            path,
            f"{block} has {len(trials)} trials (codes 16 and 32), not {_N_TRIALS}",
        )
        pace, (low, high) = float(np.median(np.diff(trials))), _TRIAL_SECONDS
        _require(low <= pace <= high, path, f"{block} has a trial every {pace:.2g} s, not 2 s")
        _require(trials[-1] < duration, path, f"{block} goes on after the signal has ended")
        # Rest is cut short rather than reach back into the task, but only by a trial or two.
        needed = _SECONDS - 2 * high if number % (len(starts) // n_sessions) else lead - high
        _require(onset - free >= needed, path, f"only {onset - free:.0f} s of rest precede {block}")
        rest = min(_SECONDS, onset - free)
        spans += [Span(onset - rest, rest, "rest"), Span(onset, _SECONDS, "task")]
        free = trials[-1] + pace
    return tuple(spans)


SHIN_DSR = Dataset(
    load=lambda study, simulation: cut_cohort(recordings(simulation), study),
    recordings=recordings,
    defaults=lambda stated: {"classes": ["rest", "task"], "signal": {"channels": list(CHANNELS)}},
    credit="The DSR task of Shin et al. 2018, Scientific Data 5, 180003, TU Berlin.",
    notes=(
        "The sites are virtual: one laboratory recorded every subject.",
        f"The task is the {_SECONDS} s after each block's onset, and rest the {_SECONDS} s before. "
        "Only the task has stimuli and button presses, so a model may read those instead.",
    ),
)
