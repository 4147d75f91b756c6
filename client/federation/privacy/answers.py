"""What a real site releases for a query: once, for groups that are large enough, and charged.

Exact sums can be subtracted. So the site remembers whom each answer covered, and holds back one
that would tell a few people apart from the others, or a masked one a few sites.
"""

import hashlib
import itertools
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, ValidationError

from client.analysis.people import Person, sums_of
from client.analysis.site.reading import Findings
from client.dataset.duplicates import Excerpt
from client.federation.membership.home import Home
from client.federation.privacy.differencing import Cell, Member, Register, exposes, splits_finely
from client.federation.privacy.ledger import Ledger
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from study.messages import Refusal, RefusedError
from study.network.identity import fingerprint
from study.privacy.stream import KEY_BYTES, Stream
from study.query.sums import noise_sd
from study.query_schema import Query
from study.schema import Table
from study.spectrum import BANDS


class Answer(Table):
    """What lies behind exact sums is kept with them. Noised ones need none of it."""

    format: Literal[1, 2] = 2
    query: str
    recordings: str  # their version
    sums: list[list[float]]  # exactly as they leave, before any mask
    cells: list[dict[str, str]] = Field(default=[])  # each group's subjects, and their trials
    powers: list[dict[str, list[float]]] = Field(default=[])  # for each cell, from format 2
    signals: dict[str, list[Excerpt]] = Field(default={})  # by subject, from format 2
    partners: list[str] | None = None  # the sites with which a masked answer was summed


@dataclass(frozen=True, kw_only=True)
class Draft:
    people: list[Person]
    counts: dict[str, int]
    withheld: dict[str, str]  # groups, and why
    problems: list[str]  # of recordings that a private query leaves out


def noised(query: Query, sums: np.ndarray, least: int, stream: Stream) -> np.ndarray:
    """Small groups are told by their noised count, since the true one must decide nothing.

    `sums` and the result are (n_groups, n_values). A group of fewer than `least` becomes zeros.
    """
    noise = noise_sd(query) * stream.normal(sums.size).numpy().reshape(sums.shape)
    rounded = (sums + noise).astype(np.float32).astype(float)  # hides the gaps between draws
    return np.where(rounded[:, :1] >= least - 0.5, rounded, 0)


class Answers:
    def __init__(
        self,
        home: Home,
        people: Callable[[Query], Findings],
        version: Callable[[], str],
        everyone: Callable[[], list[str]] = list,
    ) -> None:
        self._home, self._people, self._version, self._everyone = home, people, version, everyone
        self._ledger, self._folder = Ledger(home), home.path / "answers"

    def draft(self, query: Query) -> Draft:
        """What the query would cover. Raises if the site would refuse."""
        least, limit = self._home.policy.min_subjects, self._home.path / "policy.toml"
        # Who fits a private query is protected, so only the size of the whole site can refuse it.
        if query.privacy and (count := len(self._everyone())) < least:
            raise RefusedError(
                Refusal.COHORT,
                f"This site has {count} people, and min_subjects in {limit} is {least}.",
            )
        found = self._people(query)
        groups = _by_group(query, found.people)
        withheld = {} if query.privacy else self._withheld(query, found)
        if len(withheld) == len(groups):
            reasons = "".join(f" {name!r} is held back: {why}." for name, why in withheld.items())
            raise RefusedError(
                Refusal.COHORT,
                f"{len({person.subject for person in found.people})} people here fit this query, "
                f"and min_subjects in {limit} is {least}.{reasons} A query with privacy has no "
                "such limits.",
            )
        return Draft(
            people=[person for person in found.people if person.group not in withheld],
            counts={group: len(members) for group, members in groups.items()},
            withheld=withheld,
            problems=found.problems,
        )

    def _withheld(self, query: Query, found: Findings) -> dict[str, str]:
        least, register = self._home.policy.min_subjects, Register()
        answers = itertools.takewhile(lambda old: old.query != query.hash, self._exact())
        renamed = {person.named_basis: person.basis for person in found.people}
        earlier = [cell for old in answers for cell in _cells(old, register, renamed)]
        numbers, withheld = register.numbers(found.signals), {}
        for group, people in _by_group(query, found.people).items():
            cell = {numbers[p.subject]: Member(p.basis, _powers(p)) for p in people}
            if len(cell) < least:
                withheld[group] = f"it has fewer than {least} people"
            elif exposes(cell, earlier, least):
                withheld[group] = (
                    f"with earlier answers it would set fewer than {least} people apart"
                )
            elif query.analysis.score:  # conditions share no trials, so they cancel nothing
                earlier.append(cell)
        return withheld

    def require_ready(self, query: Query) -> None:
        if not self._kept(query):
            self.draft(query)

    def sums(self, query: Query) -> np.ndarray:
        """After their charge is on disk. Asked again, they are the same and cost nothing."""
        if not (answer := self._kept(query)):
            self._keep(answer := self._new(query))
        self._ledger.charge_query(query, _digest(answer))
        return np.array(answer.sums)

    def _new(self, query: Query) -> Answer:
        version, people = self._version(), self.draft(query).people
        sums = sums_of(query, people)
        if query.privacy:
            stream = Stream(secrets.token_bytes(KEY_BYTES))
            sums = noised(query, sums, self._home.policy.min_subjects, stream)
            return Answer(query=query.hash, recordings=version, sums=sums.tolist())
        groups, signals = (
            [*filter(None, _by_group(query, people).values())],
            self._people(query).signals,
        )
        return Answer(
            query=query.hash,
            recordings=version,
            sums=sums.tolist(),
            cells=[{person.subject: person.basis for person in own} for own in groups],
            powers=[{person.subject: _powers(person) for person in own} for own in groups],
            signals={person.subject: signals[person.subject] for person in people},
        )

    def confirm(self, query: Query, keys: Sequence[str]) -> None:
        """A masked answer is about to be opened as part of the sum over these sites."""
        answer, partners = _read(self._path(query.hash)), set(map(fingerprint, keys))
        register, answers = Register(), [] if query.privacy else self._exact()
        people = {old.query: set().union(*_cells(old, register, {})) for old in answers}
        earlier = [
            set(old.partners)
            for old in answers
            if old.partners and people[old.query] & people[query.hash]
        ]
        is_regrouped = answer.partners and set(answer.partners) != partners
        if is_regrouped or splits_finely(partners, earlier, self._home.policy.min_group):
            raise RefusedError(
                Refusal.REGROUPED,
                "These people's sums were opened with other sites before. The difference would "
                "unmask a site.",
            )
        self._keep(answer.model_copy(update={"partners": sorted(partners)}))

    def _kept(self, query: Query) -> Answer | None:
        """The answer that has left. One that was never charged has not, and is made anew."""
        if query.hash not in self._ledger.spending():
            return None
        answer = _read(path) if (path := self._path(query.hash)).exists() else None
        # The version in format 1 also changed with the program, so it cannot be compared.
        if not answer or (answer.format > 1 and answer.recordings != self._version()):
            raise RefusedError(
                Refusal.ANSWERED,
                "This query was answered, and the folder has changed since. A second answer "
                "would show the change.",
            )
        least = self._home.policy.min_subjects  # it may have been raised since
        if any(0 < row[0] < least - 0.5 for row in answer.sums):
            raise RefusedError(Refusal.COHORT, f"Its answer has a group of under {least}.")
        return answer

    def _exact(self) -> list[Answer]:
        """All that have left without noise, in order of time."""
        answers = []
        for query, digest in self._ledger.exact_answers().items():
            if not (path := self._path(query)).exists() or _digest(_read(path)) != digest:
                raise InputError(
                    f"{path} is missing or changed, so new exact sums cannot be compared with "
                    "those that have left. Restore it. Until then, only queries with privacy can "
                    "be answered."
                )
            answers.append(_read(path))
        return answers

    def _path(self, query: str) -> Path:
        return self._folder / f"{query}.json"

    def _keep(self, answer: Answer) -> None:
        self._folder.mkdir(exist_ok=True)
        write_atomically(self._path(answer.query), answer.model_dump_json().encode(), private=True)


def _by_group(query: Query, people: Sequence[Person]) -> dict[str, list[Person]]:
    return {group: [p for p in people if p.group == group] for group in query.analysis.groups}


def _powers(person: Person) -> list[float]:
    powers = np.nan_to_num([person.measures[band] for band in BANDS]).clip(1e-30)
    return np.log10(powers).round(5).tolist()


def _cells(answer: Answer, register: Register, renamed: Mapping[str, str]) -> list[Cell]:
    """`renamed` turns a basis of format 1 into today's."""
    subjects = {subject: answer.signals.get(subject, []) for own in answer.cells for subject in own}
    numbers = register.numbers(subjects)
    return [
        {numbers[s]: Member(renamed.get(b, b), powers.get(s, ())) for s, b in cell.items()}
        for cell, powers in zip(answer.cells, answer.powers or itertools.repeat({}), strict=False)
    ]


def _digest(answer: Answer) -> str:
    return hashlib.sha256(np.array(answer.sums).tobytes()).hexdigest()


def _read(path: Path) -> Answer:
    """Each query is compared with all earlier answers, so a file is parsed again only if new."""
    stat = path.stat()
    return _parsed(path, (stat.st_ino, stat.st_size, stat.st_ctime_ns))


@lru_cache(1024)
def _parsed(path: Path, version: object) -> Answer:
    try:
        return Answer.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise InputError(f"{path} is damaged, or from a later fedeeg. Restore it.") from error
