"""A running site's windows for a study, divided by person, and its people for a query."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from client.adaptation.site import FileKeeper, Keeper
from client.analysis.people import Person
from client.analysis.site.reading import analyse_site
from client.eeg.windows import Windows
from client.examples import Examples
from client.membership.cohort import Cohort, cohort_of, remember
from client.membership.home import Home
from client.membership.terms import require_subjects
from client.privacy.answers import Answers
from client.privacy.selection import training_examples
from client.site.cache import files_key, site_data
from client.site.folder import open_folder
from models.errors import InputError
from study.messages import Refusal, RefusedError
from study.query.schema import Analysis, Query
from study.schema import Study


@dataclass(frozen=True)
class Recordings:
    windows: Callable[[Study], Windows]
    version: Callable[[], str] = str  # changes when they do
    people: Callable[[Analysis], list[Person]] = lambda analysis: []


def recordings_in(home: Home) -> Recordings:
    return Recordings(
        windows=lambda study: site_data(open_folder(home.folder), study).windows,
        version=lambda: files_key(open_folder(home.folder)),
        people=lambda analysis: _people(home, analysis),
    )


def _people(home: Home, analysis: Analysis) -> list[Person]:
    findings = analyse_site(open_folder(home.folder), analysis)
    if findings.problems:
        raise InputError("\n".join(findings.problems[:10]))
    return findings.people


def keeper_of(home: Home, study: Study) -> Keeper:
    return FileKeeper(home.path / "personal" / f"{study.hash}.safetensors")


@dataclass(frozen=True, kw_only=True)
class Held:
    windows: Windows
    cohort: Cohort
    training: Examples


class Holdings:
    """Checked anew for each round, so that a recording that is removed stops training at once."""

    def __init__(self, home: Home, recordings: Recordings) -> None:
        self._home, self._recordings = home, recordings
        self._held: dict[tuple, Held] = {}
        self._people: dict[tuple, list[Person]] = {}
        self.answers = Answers(home, self.people, self.version)

    def version(self) -> str:
        return self._recordings.version()

    def keeper(self, study: Study) -> Keeper:
        return keeper_of(self._home, study)

    def training(self, study: Study) -> Examples:
        held = self.held(study)
        remember(self._home, held.cohort)
        return held.training

    def people(self, query: Query) -> list[Person]:
        try:
            if (key := (query.hash, self._recordings.version())) not in self._people:
                self._people = {key: self._recordings.people(query.analysis)}
        except InputError as error:
            raise RefusedError(Refusal.DATA, str(error)) from error
        return self._people[key]

    def held(self, study: Study) -> Held:
        policy = self._home.policy
        try:
            key = (study.hash, policy, self._recordings.version())
            if key in self._held:
                return self._held[key]
            self._held.clear()
            windows = self._recordings.windows(study)
        except InputError as error:
            raise RefusedError(Refusal.DATA, str(error)) from error
        cohort = cohort_of(self._home, study, windows)
        require_subjects(self._home, len(cohort.training))
        rows, examples = training_examples(study, windows)
        training = examples.take(np.isin(windows.subjects[rows], cohort.training))
        self._held[key] = Held(windows=windows, cohort=cohort, training=training)
        return self._held[key]
