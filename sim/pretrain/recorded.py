"""Real EEG to pretrain on: a public data set, or a folder. No label is used."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from client.dataset.duplicates import marks_of
from client.dataset.folder import open_folder
from client.dataset.review import review_site
from client.eeg.preprocess import piece_windows
from client.eeg.windows import by_subject
from client.learning.alignment import model_inputs
from client.learning.cohort_statistics import spread
from fedeeg.aliases import Json, Say
from fedeeg.errors import InputError, abridge, suggest
from models.networks.bases import SFREQ
from sim.datasets.registry import dataset_named
from sim.evaluation.provenance import recording_digests
from sim.pretrain.generated import BATCH, Batch
from sim.studies import load_study
from study.file import absolute
from study.schema import SIGNAL_DEFAULTS, Signal

_WINDOWS = 64  # of each recording or person, so that an archive fits in memory
_CHANNELS = 14  # in a batch


@dataclass(frozen=True)
class Recorded:
    parts: list[tuple[Sequence[str], np.ndarray]]  # channels, and windows (n, n_chans, n_times)
    record: Json  # for the base's provenance


def from_dataset(name: str, data: Path | None, subjects: Sequence[str]) -> Recorded:
    simulation = {"dataset": name} | ({"data": absolute(data)} if data else {})
    study, dataset = load_study(None, {"simulation": simulation}), dataset_named(name)
    if study.signal.sfreq != SFREQ:
        study = load_study(None, {"simulation": simulation, "signal": {"sfreq": SFREQ}})
    assert study.simulation
    windows = dataset.load(study, study.simulation).windows
    if unknown := sorted(set(subjects) - set(people := by_subject(windows.subjects))):
        raise InputError(f"{name} has no subject {unknown[0]!r}. {suggest(unknown[0], people)}")
    used, digests = sorted(subjects or people), recording_digests(windows)
    rows = (people[subject][spread(len(people[subject]), _WINDOWS)] for subject in used)
    record = {
        "saw": f"{len(used)} {dataset.unit}s of the data set {name}",
        "public": dataset.public,
        "subjects": {name: used},
        "recordings": sorted(set().union(*(digests[subject] for subject in used))),
    }
    return Recorded([(study.signal.channels, windows.signals[own]) for own in rows], record)


def from_folder(path: Path, say: Say) -> Recorded:
    """Every recording in it that site.toml does not ignore, each on its own channels."""
    parts: list[tuple[Sequence[str], np.ndarray]] = []
    marks, problems = set[str](), []
    for review in review_site(replace(open_folder(path), settings=None), None):
        file, recording, found, plan = (
            review.listing.file,
            review.recording,
            review.survey,
            review.plan,
        )
        if review.problem or (found and found.unit_error and not review.listing.hints.unit):
            problems.append(review.problem or f"{file}: {found and found.unit_error}")
        elif recording and found and plan and plan.pieces:
            signal = Signal.model_validate(
                SIGNAL_DEFAULTS | {"channels": found.live, "reference": "none"}
            )
            each = (
                piece_windows(recording, piece, plan.channel_map, signal) for piece in plan.pieces
            )
            every = -(-review.windows.total() // _WINDOWS)
            parts.append(
                (found.live, np.concatenate([x[::every].copy() for x in itertools.chain(*each)]))
            )
            marks |= marks_of(found.fingerprints)
    for problem in problems:
        say(f"Left out: {problem}")
    if not parts:
        raise InputError(f"{path} has no usable recording. {abridge(problems, 3)}")
    saw = f"{len(parts)} recordings from a site's folder"
    return Recorded(parts, {"saw": saw, "public": False, "recordings": sorted(marks)})


def batches(recorded: Recorded, seed: int) -> Iterator[Batch]:
    """Endless. Each is of one part and some of its channels, and half of them are aligned."""
    rng, aligner = np.random.default_rng(seed), nn.Identity()
    aligner.preprocessing = SIGNAL_DEFAULTS | {"alignment": "spectral"}  # type: ignore[assignment]
    while True:
        channels, windows = recorded.parts[rng.integers(len(recorded.parts))]
        chosen = rng.permutation(len(channels))[:_CHANNELS]
        own = windows[:, chosen]
        x = own[rng.integers(len(own), size=BATCH)]
        x = model_inputs(aligner, x, own if rng.random() < 0.5 else None)
        yield tuple(channels[n] for n in chosen), torch.from_numpy(x)
