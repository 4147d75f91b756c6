"""Which of a site's people train, and which are held out to judge the result."""

import hashlib
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from client.eeg.windows import Windows
from client.federation.membership.home import Home
from client.federation.membership.policy import Policy
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from study.schema import Study

FORMAT = 1


@dataclass(frozen=True)
class SubjectSplit:
    training: list[str]
    held_out: list[str]


def divide(windows: Windows, policy: Policy, trained: set[str], tested: set[str]) -> SubjectSplit:
    """Whoever has `trained` a model is never held out, since a later study may start from it."""
    groups = defaultdict(list)
    subjects = np.unique(windows.subjects).tolist()
    for subject in sorted(subjects, key=_lot):
        groups[tuple(np.unique(windows.labels[windows.subjects == subject]))].append(subject)
    # In turn from patients and controls, and leaving one of each to train on.
    places = {s: n / len(group) for group in groups.values() for n, s in enumerate(group[:-1])}
    free = sorted(set(places) - trained, key=lambda s: (s not in tested, places[s], s))
    wanted = max(round(policy.held_out * len(subjects)), policy.held_out > 0)
    held_out = free[: max(min(wanted, len(subjects) - policy.min_subjects), 0)]
    return SubjectSplit(sorted(set(subjects) - set(held_out)), sorted(held_out))


def divide_apart(
    windows: Windows, policy: Policy, trained: set[str], tested: set[str]
) -> SubjectSplit:
    """For a private study, in which nobody's presence may change another's role."""
    subjects = np.unique(windows.subjects).tolist()
    drawn = {s for s in subjects if policy.held_out and (s in tested or _lot(s) < policy.held_out)}
    return SubjectSplit(sorted(set(subjects) - (drawn - trained)), sorted(drawn - trained))


def _lot(subject: str) -> float:
    return int.from_bytes(hashlib.sha256(subject.encode()).digest()[:6]) / 2**48


def _history(home: Home) -> tuple[set[str], set[str]]:
    path = home.path / "subjects.json"
    if not path.exists():
        return set(), set()
    with suppress(ValueError, KeyError, TypeError):
        if (kept := json.loads(path.read_bytes()))["format"] <= FORMAT:
            return set(kept["trained"]), set(kept["held_out"])
    raise InputError(f"{path} is damaged, or from a later fedeeg. Restore it.")


def split_subjects(home: Home, study: Study, windows: Windows) -> SubjectSplit:
    return (divide_apart if study.privacy else divide)(windows, home.policy, *_history(home))


def remember(home: Home, split: SubjectSplit) -> None:
    """Training is about to use this division."""
    before = _history(home)
    trained = before[0] | set(split.training)
    tested = (before[1] | set(split.held_out)) - trained
    if (trained, tested) != before:
        kept = {"format": FORMAT, "trained": sorted(trained), "held_out": sorted(tested)}
        write_atomically(home.path / "subjects.json", json.dumps(kept, indent=1).encode())
