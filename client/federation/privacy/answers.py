"""What a real site releases for a query: once, for groups that are large enough, and charged.

Exact sums can be subtracted. So the site remembers whom each answer covered, and holds back one
that would differ from an earlier one by only a few people, or a masked one by only a few sites.
"""

import hashlib
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import ValidationError

from client.analysis.people import Person, sums_of
from client.federation.membership.home import Home
from client.federation.privacy.ledger import Ledger
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from study.messages import Refusal, RefusedError
from study.network.identity import fingerprint
from study.privacy.stream import KEY_BYTES, Stream
from study.query.sums import noise_sd
from study.query_schema import Query
from study.schema import SHORT_HASH, Table

Members = dict[str, str]  # the people of one group, and which of their trials were used


class Answer(Table):
    format: Literal[1] = 1
    query: str
    recordings: str  # their version
    sums: list[list[float]]  # exactly as they leave, before any mask
    cells: list[Members]  # behind exact sums. Noised ones need none
    partners: list[str] | None = None  # the sites with which a masked answer was summed


@dataclass(frozen=True, kw_only=True)
class Draft:
    people: list[Person]
    counts: dict[str, int]
    withheld: dict[str, str]  # groups, and why


def differing(first: Members, second: Members) -> int:
    return len({subject for subject, _ in first.items() ^ second.items()})


def noised(query: Query, sums: np.ndarray, least: int, stream: Stream) -> np.ndarray:
    """Small groups are told by their noised count, since the true one must decide nothing.

    `sums` and the result are (n_groups, n_values). A group of fewer than `least` becomes zeros.
    """
    noise = noise_sd(query) * stream.normal(sums.size).numpy().reshape(sums.shape)
    rounded = (sums + noise).astype(np.float32).astype(float)  # hides the gaps between draws
    return np.where(rounded[:, :1] >= least - 0.5, rounded, 0)


class Answers:
    def __init__(
        self, home: Home, people: Callable[[Query], list[Person]], version: Callable[[], str]
    ) -> None:
        self._home, self._people, self._version = home, people, version
        self._ledger, self._folder = Ledger(home), home.path / "answers"

    def draft(self, query: Query) -> Draft:
        """What the query would cover. Raises if the site would refuse."""
        people, least = self._people(query), self._home.policy.min_subjects
        cells = _members(query, people)
        earlier = [
            members for old in self._all() if old.query != query.hash for members in old.cells
        ]
        withheld = {}
        for group, members in cells.items() if not query.privacy else ():
            if len(members) < least:
                withheld[group] = f"it has fewer than {least} people"
            elif any(0 < differing(members, old) < least for old in earlier):
                withheld[group] = f"it differs from an earlier answer by fewer than {least} people"
        count = len({person.subject for person in people})
        if count < least or len(withheld) == len(cells):
            reasons = "".join(f" {name!r} is held back: {why}." for name, why in withheld.items())
            raise RefusedError(
                Refusal.COHORT,
                f"{count} people here fit this query, and min_subjects in "
                f"{self._home.path / 'policy.toml'} is {least}.{reasons}",
            )
        return Draft(
            people=[person for person in people if person.group not in withheld],
            counts={group: len(members) for group, members in cells.items()},
            withheld=withheld,
        )

    def require_ready(self, query: Query) -> None:
        if not self._kept(query):
            self.draft(query)

    def sums(self, query: Query) -> np.ndarray:
        """After their charge is on disk. Asked again, they are the same and cost nothing."""
        if not (answer := self._kept(query)):
            version, people = self._version(), self.draft(query).people
            sums = sums_of(query, people)
            cells = list(filter(None, _members(query, people).values()))
            if query.privacy:
                stream = Stream(secrets.token_bytes(KEY_BYTES))
                sums, cells = noised(query, sums, self._home.policy.min_subjects, stream), []
            answer = Answer(query=query.hash, recordings=version, sums=sums.tolist(), cells=cells)
            self._keep(answer)
        sums = np.array(answer.sums)
        self._ledger.charge_query(query, hashlib.sha256(sums.tobytes()).hexdigest())
        return sums

    def confirm(self, query: Query, keys: Sequence[str]) -> None:
        """A masked answer is about to be opened as part of the sum over these sites."""
        answer, partners = _read(self._path(query.hash)), sorted(map(fingerprint, keys))
        for old in self._all():
            same = old.query == query.hash
            if old.partners and (same or any(members in old.cells for members in answer.cells)):
                gap = len(set(old.partners) ^ set(partners))
                if gap and (same or gap < self._home.policy.min_group):
                    raise RefusedError(
                        Refusal.REGROUPED,
                        f"These people's sums were opened with other sites for query "
                        f"{old.query[:SHORT_HASH]}. The difference would unmask a site.",
                    )
        self._keep(answer.model_copy(update={"partners": partners}))

    def _kept(self, query: Query) -> Answer | None:
        answer = _read(path) if (path := self._path(query.hash)).exists() else None
        if answer and answer.recordings == self._version():
            least = self._home.policy.min_subjects  # it may have been raised since
            if any(0 < row[0] < least - 0.5 for row in answer.sums):
                raise RefusedError(Refusal.COHORT, f"Its answer has a group of under {least}.")
            return answer
        if answer or query.hash in self._ledger.spending():
            raise RefusedError(
                Refusal.ANSWERED,
                "This query was answered, and the folder has changed since. A second answer "
                "would show the change.",
            )
        return None

    def _all(self) -> list[Answer]:
        return [_read(path) for path in sorted(self._folder.glob("*.json"))]

    def _path(self, query: str) -> Path:
        return self._folder / f"{query}.json"

    def _keep(self, answer: Answer) -> None:
        self._folder.mkdir(exist_ok=True)
        write_atomically(self._path(answer.query), answer.model_dump_json().encode(), private=True)


def _members(query: Query, people: Sequence[Person]) -> dict[str, Members]:
    groups = query.analysis.groups
    return {group: {p.subject: p.basis for p in people if p.group == group} for group in groups}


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
