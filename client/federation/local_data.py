"""A running site's windows for a study, divided by person, and its people for a query."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from client.analysis.people import Person
from client.analysis.site.reading import analyse_site
from client.dataset.cache import files_key, site_data
from client.dataset.folder import open_folder
from client.dataset.sheets.patients import Patient
from client.eeg.windows import Windows
from client.federation.membership.holdout import SubjectSplit, remember, split_subjects
from client.federation.membership.home import Home
from client.federation.privacy.answers import Answers
from client.federation.privacy.policy_checks import require_subjects
from client.learning.dp.examples import training_examples
from client.learning.examples import Examples
from client.learning.personal_weights import FileKeeper, Keeper
from fedeeg.errors import InputError
from study.messages import Refusal, RefusedError
from study.query_schema import Analysis, Query
from study.schema import Study


@dataclass(frozen=True)
class Recordings:
    windows: Callable[[Study], Windows]
    version: Callable[[], str] = str  # changes when they do
    people: Callable[[Analysis], list[Person]] = lambda analysis: []
    patients: Callable[[], dict[str, Patient]] = dict


def recordings_in(home: Home) -> Recordings:
    return Recordings(
        windows=lambda study: site_data(open_folder(home.folder), study).windows,
        version=lambda: files_key(open_folder(home.folder)),
        people=lambda analysis: _people(home, analysis),
        patients=lambda: open_folder(home.folder).patients,
    )


def _people(home: Home, analysis: Analysis) -> list[Person]:
    findings = analyse_site(open_folder(home.folder), analysis)
    if findings.problems:
        raise InputError("\n".join(findings.problems[:10]))
    return findings.people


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
        self._people: dict[tuple, list[Person]] = {}
        self.answers = Answers(home, self.people, self.version)

    def version(self) -> str:
        return self._recordings.version()

    def keeper(self, study: Study) -> Keeper:
        return keeper_of(self._home, study)

    def training(self, study: Study) -> Examples:
        prepared = self.for_study(study)
        remember(self._home, prepared.split)
        return prepared.training

    def people(self, query: Query) -> list[Person]:
        try:
            if (key := (query.hash, self._recordings.version())) not in self._people:
                self._people = {key: self._recordings.people(query.analysis)}
        except InputError as error:
            raise RefusedError(Refusal.DATA, str(error)) from error
        return self._people[key]

    def for_study(self, study: Study) -> StudyData:
        policy = self._home.policy
        try:
            key = (study.hash, policy, self._recordings.version())
            if key in self._prepared:
                return self._prepared[key]
            self._prepared.clear()
            windows = self._recordings.windows(study)
        except InputError as error:
            raise RefusedError(Refusal.DATA, str(error)) from error
        split = split_subjects(self._home, study, windows)
        require_subjects(self._home, split)
        rows, examples = training_examples(study, windows)
        training = examples.take(np.isin(windows.subjects[rows], split.training))
        self._prepared[key] = StudyData(
            windows=windows, split=split, training=training, patients=self._recordings.patients()
        )
        return self._prepared[key]
