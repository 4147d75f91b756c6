"""Which of a site's people train, and which are held out to judge the result."""

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from client.eeg.windows import Windows
from client.membership.home import Home
from client.membership.policy import Policy
from models.atomic import write_atomically
from models.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class Cohort:
    training: list[str]
    held_out: list[str]


def divide(windows: Windows, policy: Policy, trained: set[str], tested: set[str]) -> Cohort:
    """Whoever has `trained` a model is never held out, since a later study may start from it."""
    groups = defaultdict(list)
    subjects = np.unique(windows.subjects).tolist()
    for subject in sorted(subjects, key=lambda name: hashlib.sha256(name.encode()).digest()):
        groups[tuple(np.unique(windows.labels[windows.subjects == subject]))].append(subject)
    # In turn from patients and controls, and leaving one of each to train on.
    places = {s: n / len(group) for group in groups.values() for n, s in enumerate(group[:-1])}
    free = sorted(set(places) - trained, key=lambda s: (s not in tested, places[s], s))
    wanted = max(round(policy.held_out * len(subjects)), policy.held_out > 0)
    held_out = free[: max(min(wanted, len(subjects) - policy.min_subjects), 0)]
    return Cohort(sorted(set(subjects) - set(held_out)), sorted(held_out))


def cohort_of(home: Home, windows: Windows, *, commit: bool) -> Cohort:
    """With `commit`, the division is remembered because training is about to use it."""
    path = home.path / "subjects.json"
    try:
        before = json.loads(path.read_bytes() if path.exists() else '{"format": 1}')
        trained, tested = (set(before.get(key, [])) for key in ("trained", "held_out"))
        readable = before["format"] <= FORMAT
    except (ValueError, KeyError, TypeError, AttributeError):
        readable = False
    if not readable:
        raise InputError(f"{path} is damaged, or from a later fedeeg. Restore it.")
    cohort = divide(windows, home.policy, trained, tested)
    trained |= set(cohort.training)
    tested = (tested | set(cohort.held_out)) - trained
    after = {"format": FORMAT, "trained": sorted(trained), "held_out": sorted(tested)}
    if commit and after != before:
        write_atomically(path, json.dumps(after, indent=1).encode())
    return cohort
