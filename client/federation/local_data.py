"""A running site's windows for a study, divided by person, and its people for a query."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from client.analysis.site.reading import Findings, analyse_site
from client.dataset.cache import site_data, site_people
from client.dataset.folder import open_folder
from client.dataset.sheets.patients import Patient
from client.dataset.stamps import files_key
from client.eeg.windows import Windows, subject_classes
from client.federation.membership.holdout import SubjectSplit, remember, split_subjects
from client.federation.membership.home import Home
from client.federation.privacy.answers import Answers
from client.federation.privacy.policy_checks import require_subjects
from client.learning.dp.examples import training_examples
from client.learning.examples import Examples
from client.learning.personal_weights import FileKeeper, Keeper
from fedeeg.errors import InputError
from models.bases import find_base
from study.messages import Refusal, RefusedError
from study.query_schema import Query
from study.schema import Study


@dataclass(frozen=True)
class Recordings:
    """Under privacy, what does not fit is left out: a refusal would tell of the people in it."""

    windows: Callable[[Study], Windows]
    version: Callable[[], str] = str  # changes when they do
    people: Callable[[Query], Findings] = lambda query: Findings()
    patients: Callable[[], dict[str, Patient]] = dict
    everyone: Callable[[], list[str]] = list  # whatever is asked
    marks: Callable[[Study], dict[str, set[str]]] = lambda study: {}


def recordings_in(home: Home) -> Recordings:
    site = partial(open_folder, home.folder)
    return Recordings(
        windows=lambda study: site_data(site(), study, strict=not study.privacy).windows,
        version=lambda: files_key(site()),
        people=lambda query: analyse_site(site(), query.analysis),
        patients=lambda: site().patients,
        everyone=lambda: site_people(site()),
        marks=lambda study: site_data(site(), study, strict=False).marks,
    )


def keeper_of(home: Home, study: Study) -> Keeper:
    return FileKeeper(home.path / "personal" / f"{study.hash}.safetensors")


@dataclass(frozen=True, kw_only=True)
class StudyData:
    windows: Windows
    split: SubjectSplit
    training: Examples
    patients: dict[str, Patient]


class LocalData:
    """Checked anew for each round, so that a recording that is removed stops training at once."""

    def __init__(self, home: Home, recordings: Recordings) -> None:
        self._home, self._recordings = home, recordings
        self._prepared: dict[tuple, StudyData] = {}
        self._people: dict[tuple, Findings] = {}
        self.answers = Answers(home, self.people, self.version, self.everyone)

    def version(self) -> str:
        return self._recordings.version()

    def keeper(self, study: Study) -> Keeper:
        return keeper_of(self._home, study)

    def training(self, study: Study) -> Examples:
        prepared = self.for_study(study)
        remember(self._home, prepared.split)
        return prepared.training

    def everyone(self) -> list[str]:
        with _as_refusal():
            return self._recordings.everyone()

    def people(self, query: Query) -> Findings:
        with _as_refusal():
            if (key := (query.hash, self._recordings.version())) not in self._people:
                self._people = {key: self._recordings.people(query)}
            if (problems := self._people[key].problems) and not query.privacy:
                raise InputError("\n".join(problems[:10]))
        return self._people[key]

    def _seen_by_base(self, study: Study) -> set[str]:
        base = find_base(study.model.base) if study.model.base else None
        if not (base and (known := set(base.about.recordings or ()))):
            return set()
        return {subject for subject, own in self._recordings.marks(study).items() if own & known}

    def for_study(self, study: Study) -> StudyData:
        policy = self._home.policy
        with _as_refusal():
            key = (study.hash, policy, self._recordings.version())
            if key in self._prepared:
                return self._prepared[key]
            self._prepared.clear()
            everyone = self._recordings.everyone() if study.privacy else []
            windows = _with_one_diagnosis(study, self._recordings.windows(study))
        split = split_subjects(self._home, study, windows, everyone, self._seen_by_base(study))
        require_subjects(self._home, split)
        rows, examples = training_examples(study, windows)
        training = examples.take(np.isin(windows.subjects[rows], split.training))
        self._prepared[key] = StudyData(
            windows=windows, split=split, training=training, patients=self._recordings.patients()
        )
        return self._prepared[key]


def _with_one_diagnosis(study: Study, windows: Windows) -> Windows:
    classes = subject_classes(windows) if study.privacy and study.level == "subject" else {}
    twofold = [subject for subject, own in classes.items() if len(own) > 1]
    return windows.take(~np.isin(windows.subjects, twofold)) if twofold else windows


@contextmanager
def _as_refusal() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise RefusedError(Refusal.DATA, str(error)) from error
