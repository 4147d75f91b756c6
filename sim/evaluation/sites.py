"""Dealing subjects to virtual sites. A subject keeps their site in every fold."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from client.eeg.windows import Windows
from fedeeg.errors import InputError, abridge, suggest
from sim.datasets.base import Sites, site_names
from study.seeds import derive_seed


def subject_classes(windows: Windows) -> dict[str, tuple[int, ...]]:
    found = defaultdict(set)
    for subject, label in zip(windows.subjects.tolist(), windows.labels.tolist(), strict=True):
        found[subject].add(label)
    return {subject: tuple(sorted(found[subject])) for subject in sorted(found)}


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
        if sizes:  # everyone gets one, and each next subject goes to the site furthest behind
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
