"""The inputs of a whole cohort, made person by person. Those of a large one are kept on disk."""

import math
import os
import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from client.eeg.windows import Windows, by_subject
from client.learning.alignment import Aligner, network_for
from fedeeg.digest import digest_of
from fedeeg.disk_array import (
    DTYPE,
    Array,
    DiskArray,
    Part,
    append_rows,
    in_one_part,
    select,
    stacked,
)
from fedeeg.system.files import move
from fedeeg.workers import usable_cores
from study.schema import Study

T = TypeVar("T")


def cohort_inputs(
    study: Study,
    windows: Windows,
    wanted: np.ndarray | None = None,
    reference: np.ndarray | None = None,
) -> Array:
    """Inputs for the `wanted` windows, each aligned by its subject's `reference` windows.

    Both are masks (n,), and default to every window. The result is (n_wanted, n_chans, n_times), or
    (n_wanted, n_features) for the tangent model.
    """
    aligner, signals = Aligner(network_for(study)), windows.signals
    rows = np.arange(len(windows)) if wanted is None else np.flatnonzero(wanted)
    if aligner.keeps_windows and not aligner.aligns and isinstance(signals, DiskArray):
        return select(signals, rows)
    people, bases = by_subject(windows.subjects[rows]), by_subject(windows.subjects)
    if reference is not None:
        bases = {subject: own[reference[own]] for subject, own in bases.items()}
    shape = aligner.inputs(torch.zeros(1, *signals.shape[1:]), None).shape[1:]

    def made(subject: str) -> Iterator[np.ndarray]:
        return aligner.of_person(signals, rows[people[subject]], bases[subject])

    if not (isinstance(signals, DiskArray) and people):
        inputs = np.empty((len(rows), *shape), DTYPE)

        def fill(subject: str) -> None:
            places = people[subject]
            for batch in made(subject):
                inputs[places[: len(batch)]], places = batch, places[len(batch) :]

        _for_each(fill, list(people))
        return inputs

    recipe = _recipe(study, aligner, signals.shape[1:])

    def kept(subject: str) -> DiskArray:
        own, basis = signals.take(rows[people[subject]]), signals.take(bases[subject])
        return _kept(partial(made, subject), recipe, own, basis, shape=shape)

    order = np.concatenate(list(people.values())).argsort()
    return select(stacked(_for_each(kept, list(people))), order)


def _for_each(work: Callable[[str], T], subjects: list[str]) -> list[T]:
    """A thread makes all of a person's inputs, so the number of threads changes none."""
    pool = ThreadPoolExecutor(usable_cores())
    try:
        return list(pool.map(work, subjects))
    finally:
        pool.shutdown(cancel_futures=True)


def _recipe(study: Study, aligner: Aligner, window: tuple[int, ...]) -> str:
    """What it makes of noise shows any change of the code, or of a frozen network's weights."""
    noise, both = np.random.default_rng(0).normal(0, 20, (2, *window)).astype(DTYPE), np.arange(2)
    made = aligner.of_person(noise, both, both)
    return digest_of([repr(study.spec), study.signal.model_dump_json(), *made])


def _kept(
    make: Callable[[], Iterator[np.ndarray]],
    recipe: str,
    own: DiskArray,
    basis: DiskArray,
    *,
    shape: tuple[int, ...],
) -> DiskArray:
    """One person's inputs (n_own, *shape), which are made only if their workshop lacks them."""
    workshop, size = own.parts[own.places[0, 0]].workshop, math.prod(shape)
    file = workshop / f"{digest_of([recipe, *_whereabouts(own), *_whereabouts(basis)])[:20]}.f32"
    if not (file.is_file() and file.stat().st_size == len(own) * size * DTYPE.itemsize):
        workshop.mkdir(exist_ok=True)
        scratch = workshop / secrets.token_hex(8)
        try:
            with scratch.open("wb") as stored:
                for batch in make():
                    append_rows(stored, batch)
                stored.flush()
                os.fsync(stored.fileno())
            move(scratch, file)
        finally:
            with suppress(OSError):
                scratch.unlink()
    return in_one_part(Part(file, workshop), size * np.arange(len(own)), shape)


def _whereabouts(array: DiskArray) -> Iterator[str | np.ndarray]:
    """They do not depend on who else is in the cohort."""
    parts, which = np.unique(array.places[:, 0], return_inverse=True)
    yield from (str(array.parts[number].file) for number in parts)
    yield from (which, array.places[:, 1])
