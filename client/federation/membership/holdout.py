"""Which of a site's people train, and which are held out to judge the result."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from client.dataset.sheets.ids import subject_key
from client.eeg.windows import Windows, subject_classes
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
    withheld: list[str] = field(default_factory=list)  # too few of their class to hide in a sum
    present: list[str] | None = None  # under privacy: all who would train, if the study fitted them

    @property
    def counted(self) -> int:
        """For `min_subjects`. Whom a private study fits is protected, so it decides nothing."""
        return len(self.training if self.present is None else self.present)


def divide(
    windows: Windows, policy: Policy, trained: set[str], tested: set[str], least: int = 1
) -> SubjectSplit:
    """Whoever has `trained` a model is never held out, since a later study may start from it.

    At `least` so many of each class are left to train on.
    """
    groups, subjects = defaultdict(list), subject_classes(windows)
    for subject in sorted(subjects, key=_lot):
        groups[subjects[subject]].append(subject)
    # In turn from patients and controls.
    places = {s: n / len(group) for group in groups.values() for n, s in enumerate(group[:-least])}
    free = sorted(set(places) - trained, key=lambda s: (s not in tested, places[s], s))
    wanted = max(round(policy.held_out * len(subjects)), policy.held_out > 0)
    held_out = free[: max(min(wanted, len(subjects) - policy.min_subjects), 0)]
    return SubjectSplit(sorted(set(subjects) - set(held_out)), sorted(held_out))


def divide_apart(
    subjects: Collection[str], policy: Policy, trained: set[str], tested: set[str]
) -> SubjectSplit:
    """For a private study, in which nobody's presence may change another's role."""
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


def _among(subjects: Collection[str], known: set[str]) -> set[str]:
    """However their ids were written then."""
    keys = set(map(subject_key, known))
    return {subject for subject in subjects if subject_key(subject) in keys}


def split_subjects(
    home: Home,
    study: Study,
    windows: Windows,
    everyone: Collection[str] = (),
    seen: Collection[str] = (),
) -> SubjectSplit:
    """`everyone` are the folder's people, whether or not the study has a use for them.

    Those whom its base has `seen` count as having trained.
    """
    policy, subjects = home.policy, set(np.unique(windows.subjects).tolist())
    trained, tested = (_among({*subjects, *everyone}, known) for known in _history(home))
    present = divide_apart({*subjects, *everyone}, policy, trained, tested).training
    trained |= set(seen)
    if study.privacy:
        return replace(divide_apart(subjects, policy, trained, tested), present=present)
    by_class = study.from_sums or study.federation.cross_validation
    if not by_class or study.federation.secure_aggregation:
        return divide(windows, policy, trained, tested)
    # The coordinator sees sums for each class or fold, and that of one person would be their own.
    split = divide(windows, policy, trained, tested, least=policy.min_subjects)
    labels = subject_classes(windows)
    sizes = Counter(labels[subject] for subject in split.training)
    few = [subject for subject in split.training if sizes[labels[subject]] < policy.min_subjects]
    return SubjectSplit(sorted(set(split.training) - set(few)), split.held_out, few)


def remember(home: Home, split: SubjectSplit) -> None:
    """Training is about to use this division."""
    before = _history(home)
    trained = before[0] | set(split.training)
    tested = (before[1] | set(split.held_out)) - trained
    if (trained, tested) != before:
        kept = {"format": FORMAT, "trained": sorted(trained), "held_out": sorted(tested)}
        write_atomically(home.path / "subjects.json", json.dumps(kept, indent=1).encode())
