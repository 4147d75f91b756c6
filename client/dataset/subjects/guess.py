"""Guessing each recording's subject from all the names together.

Where names are ambiguous, files are rather merged than parted: one person under two ids would be
on both sides of a split.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from client.dataset.subjects.patterns import (
    ALONE,
    COUNTER,
    GROUP,
    SECOND,
    VISITS,
    WORD,
    Choice,
    Names,
    by_pattern,
    shared_words,
)
from client.dataset.subjects.terms import DIAGNOSES, Term, terms_of
from fedeeg.errors import abridge

_UNKNOWN = "unknown"  # the subject of files whose names tell nothing
_BIDS = re.compile(r"(?:^|/)sub-([^\W_]+)_[^/]*eeg[^/]*$")
_TUH = re.compile(r"(?:^|/)(aa[a-z]{6}(?=_s\d{3})|\d{8}(?=_s\d{3}_[at]))[^/]*$")
_NIHON_KOHDEN = re.compile(r"([A-Z]{2}\d{3}(?!.?(?:E[OC]|ON|OFF|PRE|[STVR]\d))[\dA-Z]{3})\.\w+$")
_DAY, _MONTH, _YEAR = "[0-3]\\d", "(?:0[1-9]|1[0-2])", "(?:1[5-9]|2\\d)"
_SHORT_DATE = re.compile(f"{_YEAR}{_MONTH}{_DAY}|{_DAY}{_MONTH}(?:20)?{_YEAR}")


@dataclass(frozen=True, kw_only=True)
class Guess:
    subject: str
    doubt: str = ""  # why it may be wrong


def guess_subjects(files: Iterable[str]) -> dict[str, Guess]:
    """By file. `files` are the recordings' paths from one site's folder, with `/` between parts."""
    names: Names = {file: terms_of(file) for file in files}
    titles = shared_words(names)
    names = _without_dates({file: terms_of(file, titles) for file in names} if titles else names)
    chosen = {file: found for file in names if (found := _by_convention(file, names[file]))}
    rest = {file: terms for file, terms in names.items() if file not in chosen}
    chosen |= by_pattern(rest)
    # TUH's ids hold throughout, though one patient can be under both normal and abnormal.
    chosen |= _with_groups({f: c for f, c in chosen.items() if not _TUH.search(f)}, names)
    chosen = _with_namesakes(chosen)
    alone = len(chosen) > 1 and len({choice.key for choice in chosen.values()}) == 1
    spelling: dict[str, str] = {}  # P1 and p01 are one person
    guesses = {}
    for file in names:
        choice = chosen[file]
        subject = "_".join(term.text for term in choice.terms) or _UNKNOWN
        is_named = any(term.kind == "person" for term in choice.terms)
        doubt = choice.doubt or (ALONE if alone and not is_named else "")
        guesses[file] = Guess(subject=spelling.setdefault(choice.key, subject), doubt=doubt)
    return guesses


def doubts_of(guesses: Mapping[str, Guess]) -> list[str]:
    """A sentence for each kind of doubt, with examples."""
    examples = defaultdict(list)
    for file, guess in guesses.items():
        examples[guess.doubt].append(f"{file} as {guess.subject}")
    return [f"{why}. Guessed: {abridge(some, 4)}." for why, some in examples.items() if why]


def conventional_id(file: str) -> str | None:
    """The person, where BIDS or the TUH corpus fixes which part of a name that is."""
    return found[1] if (found := _BIDS.search(file) or _TUH.search(file)) else None


def _without_dates(names: Names) -> Names:
    """2024/ and 240301 could be ids. They are dates if all names start so, and go on to more."""

    def is_dated(terms: list[Term]) -> bool:
        more = [term for term in terms[1:] if term.kind != "occasion" and len(term.text) > 1]
        is_year = more and more[-1].depth and re.fullmatch(r"20[12]\d", terms[0].text)
        return bool(is_year or (more and _SHORT_DATE.fullmatch(terms[0].text)))

    if all(map(is_dated, names.values())):
        return {file: terms[1:] for file, terms in names.items()}
    return names


def _by_convention(file: str, terms: list[Term]) -> Choice | None:
    if found := _BIDS.search(file) or _TUH.search(file):
        depth = file[: file.index(f"sub-{found[1]}" if found.re is _BIDS else found[1])].count("/")
        return Choice(terms=(Term(kind="person", text=found[1], depth=depth),))
    if found := _NIHON_KOHDEN.match(file):
        return Choice(terms=(Term(kind="number", text=found[1], depth=0),), doubt=COUNTER)
    people = [term for term in terms if term.kind == "person"]
    if not people:
        return None
    return Choice(terms=(people[0],), doubt=SECOND * (len({p.key for p in people}) > 1))


def _with_groups(chosen: dict[str, Choice], names: Names) -> dict[str, Choice]:
    """patients/01 and controls/01 are two people, and london/P01 and paris/P01 may be."""
    files = defaultdict(list)
    for file, choice in chosen.items():
        files[choice.key].append(file)
    groups = {
        f: [t for t in names[f] if t.kind == "group" and t not in chosen[f].terms] for f in chosen
    }
    above = {f: _above(names[f], choice) for f, choice in chosen.items()}

    def differ(terms: Names, own: Sequence[str]) -> bool:
        return len({tuple(t.key for t in terms[file]) for file in own if terms[file]}) > 1

    # controls/01 beside tinnitus/01: a word that stands where others have a group is one too.
    either = {file: groups[file] or above[file] for file in chosen}
    has_groups = any(groups.values())
    parted = has_groups and any(differ(either, own) for own in files.values())
    result = {}
    for own in files.values():
        clashes = differ(either, own)
        for file in own:
            choice = chosen[file]
            if parted and choice.terms:
                is_sure = not clashes or all(t.key in DIAGNOSES for t in either[file])
                doubt = choice.doubt or GROUP * (not is_sure)
                choice = Choice(terms=(*either[file], *choice.terms), doubt=doubt)
            elif clashes:
                choice = replace(choice, doubt=choice.doubt or WORD)
            result[file] = choice
    return result


def _with_namesakes(chosen: dict[str, Choice]) -> dict[str, Choice]:
    """Year7_01 and Year8_01 may be one pupil, a year apart."""
    ends = {
        file: choice.terms[-1].key
        for file, choice in chosen.items()
        if choice.terms[1:] and choice.terms[0].key not in DIAGNOSES and not choice.doubt
    }
    ids = defaultdict(set)
    for file, end in ends.items():
        if chosen[file].terms[0].kind == "group":
            ids[end].add(chosen[file].key)
    doubted = [file for file, end in ends.items() if len(ids[end]) > 1]
    return chosen | {file: replace(chosen[file], doubt=GROUP) for file in doubted}


def _above(terms: list[Term], choice: Choice) -> list[Term]:
    """The unexplained words and numbers before an id."""
    if not choice.terms:
        return []
    first = choice.terms[0]
    before = (
        terms[: terms.index(first)]
        if first in terms
        else [t for t in terms if t.depth < first.depth]
    )
    return [t for t in before if t.kind in ("word", "number") and t.label not in VISITS]
