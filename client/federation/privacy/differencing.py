"""Whether exact sums could be subtracted from earlier ones, to leave only a few people."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass

import numpy as np

from client.dataset.duplicates import Excerpt, Seen
from client.dataset.sheets.ids import subject_key

_ALIKE = 0.005  # in decades: band powers within about 1% nearly cancel


@dataclass(frozen=True)
class Member:
    basis: str  # which of their trials were used
    powers: Sequence[float] = ()  # the logarithms of their band powers, where those were kept


Cell = dict[int, Member]  # the people of one group, as `Register` numbers them


class Register:
    """Numbers people from answer to answer, so that a new id or file name makes nobody new."""

    def __init__(self) -> None:
        self._seen, self._by_id, self._count = Seen(), dict[str, int](), 0

    def numbers(self, signals: Mapping[str, Sequence[Excerpt]]) -> dict[str, int]:
        """Of one answer's subjects. The signal comes first, since ids can be dealt anew."""
        found: dict[str, int] = {}
        for known in (self._by_signal, self._by_name):
            for subject in sorted(signals.keys() - found.keys()):
                number = known(subject, signals[subject])
                if number is not None and number not in found.values():
                    found[subject] = number
        for subject in sorted(signals):
            if subject not in found:
                found[subject], self._count = self._count, self._count + 1
            self._by_id[subject_key(subject)] = found[subject]
            for own in signals[subject]:
                self._seen.twin(str(found[subject]), own)
        return found

    def _by_signal(self, subject: str, signals: Sequence[Excerpt]) -> int | None:
        return next((int(twin) for own in signals if (twin := self._seen.find(own))), None)

    def _by_name(self, subject: str, signals: Sequence[Excerpt]) -> int | None:
        return self._by_id.get(subject_key(subject))


def splits_finely(
    new: AbstractSet[Hashable], earlier: Sequence[AbstractSet[Hashable]], least: int
) -> bool:
    """Whether the new set cuts off a part of fewer than `least`.

    A part is all who were in the very same sets. Its members weigh the same in any combination of
    those sets' sums, so no combination can hold only some of them.
    """

    def parts(members: Iterable[Hashable]) -> Counter[tuple[bool, ...]]:
        return Counter(tuple(member in old for old in earlier) for member in members)

    before = parts(set().union(*earlier))
    return any(
        count != before[part] and (count < least or 0 < before[part] - count < least)
        for part, count in parts(new).items()
    )


def exposes(cell: Cell, earlier: Sequence[Cell], least: int) -> bool:
    def trials(own: Cell) -> set[tuple[int, str]]:
        return {(number, member.basis) for number, member in own.items()}

    return (
        splits_finely(cell.keys(), [old.keys() for old in earlier], least)
        or splits_finely(trials(cell), list(map(trials, earlier)), least)
        or any(0 < _differing(cell, old) < least for old in earlier)
    )


def _differing(first: Cell, second: Cell) -> int:
    """By their values, since two analyses can name nearly the same samples in many ways."""

    def is_alike(one: Member, other: Member) -> bool:
        if not (one.powers and other.powers):
            return one.basis == other.basis
        return bool(np.allclose(one.powers, other.powers, rtol=0, atol=_ALIKE))

    alike = sum(is_alike(first[number], second[number]) for number in first.keys() & second.keys())
    return len(first.keys() | second.keys()) - alike
