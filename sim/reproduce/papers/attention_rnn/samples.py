"""From recordings to the paper's examples: single time samples of the delta band."""

from dataclasses import replace

import numpy as np
from scipy.signal import butter, sosfiltfilt

from client.eeg.windows import Windows, by_subject
from fedeeg.errors import InputError, abridge
from sim.datasets import eegmmidb
from sim.datasets.base import Cohort
from sim.datasets.registry import dataset_named
from sim.evaluation.sites import assign_sites
from study.schema import Simulation, Study
from study.validation import Tables

_SFREQ = 160.0
_BAND, _ORDER = (0.5, 4), 3
_MAX_STRIDE = 4  # 40 Hz still leaves a sample the near copies that the paper's split leaks
_MAX_PARTS = 8


def signal_tables(dataset: str) -> Tables:
    """Unfiltered stretches that share no sample. A site's own trials may be short."""
    seconds = 2.0 if dataset == "folder" else float(eegmmidb.TRIAL)
    plain = dict.fromkeys(("band", "reference", "alignment"), "none")
    return {"signal": {"sfreq": _SFREQ, "window": seconds, "step": seconds, **plain}}


def delta(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """The delta band of signals (..., n_times) at `sfreq` Hz, in the same shape and unit.

    Along the last axis, forwards and backwards. It removes any offset as well.
    """
    sections = butter(_ORDER, _BAND, "bandpass", fs=sfreq, output="sos")
    centred = signals - signals.mean(axis=-1, keepdims=True)
    return sosfiltfilt(sections, centred, padtype="even", padlen=signals.shape[-1] - 1)


def stretches(study: Study, simulation: Simulation) -> Cohort:
    if simulation.dataset != "eegmmidb":
        return dataset_named(simulation.dataset).load(study, simulation)
    # The paper's 28,000 samples a subject, a third of them of one class, fit one run of each kind.
    kinds = sorted({eegmmidb.CLASSES[name][1] for name in study.classes})
    wanted = [run for runs in kinds for run in (runs if simulation.data else runs[:1])]
    files = eegmmidb.files_for(simulation, wanted)
    firsts = {
        subject: [next((run for run in runs if (subject, run) in files), 0) for runs in kinds]
        for subject, _ in files
    }
    complete = [subject for subject, runs in firsts.items() if all(runs)]
    if not complete:
        raise InputError(
            f"No subject in {simulation.data} has runs of all of {abridge(study.classes)}. Add a "
            "subject's runs 2, 4 and 6, or leave out --data to download them."
        )
    chosen = {(s, run): files[s, run] for s in complete[: eegmmidb.N_SUBJECTS] for run in firsts[s]}
    cohort = eegmmidb.cohort_of(study, chosen)
    lacking = [subject for subject in firsts if subject not in complete]
    note = f"Left out for lacking a class: {abridge(lacking)}."
    return replace(cohort, notes=(note,) * bool(lacking) + cohort.notes)


def in_parts(windows: Windows, classes: list[str]) -> Windows:
    """A lone subject's stretches of each class, in parts that take the place of subjects."""
    counts = np.bincount(windows.labels, minlength=len(classes))
    count, subject = min(counts.min(), _MAX_PARTS), windows.subjects[0]
    if count < 2:
        raise InputError(
            f"{subject} is the only subject, and has too little of {classes[counts.argmin()]} to "
            "divide it in time. Add recordings."
        )
    parts = np.empty(len(windows), dtype=np.int64)
    for label, n in enumerate(counts):
        parts[windows.labels == label] = 1 + np.arange(n) * count // n
    return replace(windows, subjects=np.strings.add(f"{subject} part ", parts.astype(str)))


def groups(windows: Windows, rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each subject's each class, in order of time.

    `rows` (n,) and each group (n_own,) are row indices into `windows`.
    """
    own = (rows[places] for places in by_subject(windows.subjects[rows]).values())
    return [r[windows.labels[r] == label] for r in own for label in np.unique(windows.labels[r])]


def single_samples(windows: Windows, sfreq: float, most: int) -> tuple[Windows, int]:
    """About `most` windows of one sample each, and how many samples apart they were taken."""
    n_times = windows.signals.shape[2]
    stride = min(max(len(windows) * n_times // most, 1), _MAX_STRIDE)
    times = np.arange(0, n_times, stride)
    share = min(most / (len(windows) * len(times)), 1)
    kept = []
    for rows in groups(windows, np.arange(len(windows))):
        count = max(round(share * len(rows)), 1)
        kept += rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)].tolist()
    kept.sort()
    signals = [delta(windows.signals[row], sfreq)[:, times].T.astype(np.float32) for row in kept]
    samples = Windows(
        signals=np.ascontiguousarray(np.concatenate(signals))[:, :, None],
        labels=windows.labels[kept].repeat(len(times)),
        subjects=windows.subjects[kept].repeat(len(times)),
        recordings=windows.recordings[kept].repeat(len(times)),
        starts=(windows.starts[kept, None] + times).ravel(),
    )
    return samples, stride


def sample_cohort(study: Study, simulation: Simulation, most: int) -> tuple[Cohort, bool]:
    """With no more sites than subjects. Also says whether there was only one subject."""
    cohort = stretches(study, simulation)
    windows, lone = cohort.windows, len(set(cohort.windows.subjects)) == 1
    windows = in_parts(windows, study.classes) if lone else windows
    samples, stride = single_samples(windows, study.signal.sfreq, most)
    assert isinstance(simulation.sites, int)  # a reproduction lists no members
    count = min(simulation.sites, len(set(windows.subjects)))
    sites = cohort.sites or assign_sites(windows, count, seed=study.seed, unit="subject")
    total = windows.signals[:, 0].size
    thinned = (
        f"{len(samples):,} of {total:,} time samples are used: evenly spaced stretches of each "
        f"subject and class, read at {study.signal.sfreq / stride:.3g} Hz."
    )
    notes = cohort.notes + (thinned,) * (len(samples) < total)
    return Cohort(samples, sites, notes, cohort.warnings), lone
