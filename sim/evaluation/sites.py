"""Dealing subjects to virtual sites. A subject keeps their site in every fold."""

import bisect
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from client.dataset.diagnoses import two_diagnoses
from client.eeg.windows import Windows, subject_classes
from fedeeg.errors import InputError, abridge, suggest
from sim.datasets.base import Sites, site_names
from study.schema import Study
from study.seeds import derive_seed


def deal(strata: Mapping[str, tuple], count: int, *, seed: int) -> list[list[str]]:
    """Random groups whose sizes differ by one at most, overall and within each stratum."""
    shuffled = np.random.default_rng(seed).permutation(sorted(strata)).tolist()
    deck = sorted(shuffled, key=strata.__getitem__)
    return [sorted(deck[index::count]) for index in range(count)]


def assign_sites(
    windows: Windows,
    wanted: int | Sites,
    *,
    seed: int,
    unit: str,
    sizes: Sequence[float] | None = None,
    patient_shares: Sequence[float] | None = None,
) -> Sites:
    classes = subject_classes(windows)
    count = wanted if isinstance(wanted, int) else len(wanted)
    if count > len(classes):
        raise InputError(
            f"There are more sites ({count}) than {unit}s ({len(classes)}). "
            f"Use --sites {len(classes)} or fewer."
        )
    if isinstance(wanted, int):
        groups = deal(classes, count, seed=derive_seed(seed, "sites"))
        if patient_shares:
            groups = _by_shares(classes, patient_shares, sizes or [1] * count, seed)
        elif sizes:  # everyone gets one, and each next subject goes to the site furthest behind
            deck = [s for turn in itertools.zip_longest(*groups) for s in turn if s]
            groups = [[] for _ in sizes]
            for subject in deck:
                neediest = min(
                    range(count), key=lambda n: (bool(groups[n]), (len(groups[n]) + 0.5) / sizes[n])
                )
                bisect.insort(groups[neediest], subject)
        return dict(zip(site_names(count), groups, strict=True))
    listed = {subject for members in wanted.values() for subject in members}
    if unknown := sorted(listed - set(classes)):
        raise InputError(
            f"simulation.sites names {unknown[0]!r}, which the data does not have. "
            + suggest(unknown[0], classes)
        )
    if homeless := sorted(set(classes) - listed):
        raise InputError(f"simulation.sites leaves out {abridge(homeless)}. Give each a site.")
    return {name: sorted(wanted[name]) for name in sorted(wanted)}


def _by_shares(
    classes: Mapping[str, tuple], shares: Sequence[float], sizes: Sequence[float], seed: int
) -> list[list[str]]:
    """Everyone is dealt, so the sites' shares are those asked for as far as the cohort's allows."""
    groups: list[list[str]] = [[] for _ in shares]
    deck = np.random.default_rng(derive_seed(seed, "sites")).permutation(sorted(classes)).tolist()
    for is_patient in (False, True):
        people = [subject for subject in deck if (classes[subject] != (0,)) == is_patient]
        wanted = np.multiply(sizes, shares if is_patient else 1 - np.array(shares))
        if not wanted.any():
            raise InputError("simulation.patient_shares leaves one class no site. Mix its values.")
        ends = np.rint(np.cumsum(wanted) / wanted.sum() * len(people)).astype(int)
        for group, start, end in zip(groups, [0, *ends], ends, strict=False):
            group += people[start:end]
    if not all(groups):
        raise InputError("simulation.patient_shares leaves a site empty. Use fewer --sites.")
    return [sorted(group) for group in groups]


def require_diagnoses(study: Study, windows: Windows) -> None:
    """That each person has one class, and each class more than one person."""
    classes = {s: [study.classes[n] for n in own] for s, own in subject_classes(windows).items()}
    if problems := two_diagnoses(classes):
        raise InputError("\n".join(problems[:10]))
    for name in study.classes:
        if len(members := [subject for subject, own in classes.items() if name in own]) < 2:
            raise InputError(
                f"The class {name!r} has only one person, {abridge(members)}, so it cannot be "
                "both learned and tested. Add people, or list the others as a study's classes."
            )
