"""Finding the person in names that follow no convention, by what varies among them."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from client.dataset.sheets.ids import subject_key
from client.dataset.subjects.terms import DIAGNOSES, Term

_FEW = 4  # of a thing, which is then likelier to be an occasion than a person
VISITS = ("s", "t", "v", "r", "e", "d", "w")  # S2 may be a session, T2 a time point, and so on

NAMELESS = "Nothing in the names tells people apart"
COUNTER = "The number may count people, or one person's recordings"
SECOND = "More than one part of the names could be the person"
WORD = "A word in the names may be a person, a group or a task"
GROUP = "The same id is in several groups, and may be one person or several"
ALONE = "All files seem to be of one person"


@dataclass(frozen=True, kw_only=True)
class Choice:
    terms: tuple[Term, ...]  # that make the id
    doubt: str = ""

    @property
    def key(self) -> str:
        return subject_key("_".join(term.text for term in self.terms))


Names = Mapping[str, list[Term]]  # by file


def shared_words(names: Names) -> set[str]:
    """The words that all names have, which tell nobody apart."""
    words = [{term.key for term in terms if term.kind == "word"} for terms in names.values()]
    return set.intersection(*words) if len(words) > 1 else set()


def by_pattern(names: Names) -> dict[str, Choice]:
    shared = shared_words(names)
    numbers = {file: [t for t in terms if t.kind == "number"] for file, terms in names.items()}
    words = {
        file: [term for term in terms if term.kind == "word" and term.key not in shared]
        for file, terms in names.items()
    }
    if not _are_visits(numbers, words):  # then what follows a number only describes it
        words = {f: [t for t in _before(names[f], numbers[f]) if t in words[f]] for f in names}
    by_number = _by_number({file: own for file, own in numbers.items() if own}, names)
    by_word = _by_word({file: own for file, own in words.items() if own}, names)
    per_word, per_number = defaultdict(set), defaultdict(set)
    for file in by_word.keys() & by_number.keys():
        per_word[by_word[file].key].add(by_number[file].key)
        per_number[by_number[file].key].add(by_word[file].key)
    most = max(map(len, per_word.values()), default=0)
    repeats = any(len(own) > 1 for own in per_number.values())
    n_words = len({choice.key for choice in by_word.values()})
    # Few numbers for each word are its sessions, unless they look like ids or stand by a diagnosis.
    coded = any(_is_code(numbers[file]) for file in by_word if file in by_number)
    grouped = any(t.kind == "group" and not words[f] for f, terms in names.items() for t in terms)
    words_win = not coded and not grouped and most <= max(_FEW, n_words)

    unnumbered = {choice.key for file, choice in by_word.items() if file not in by_number}

    chosen = {}
    for file, terms in names.items():
        word, number = by_word.get(file), by_number.get(file)
        if word and number:
            if word.key in unnumbered and not coded:  # anna_2 beside anna
                chosen[file] = replace(word, doubt=SECOND)
            elif most == 1 and not repeats:  # anna_1 and ben_2
                chosen[file] = number if coded else Choice(terms=word.terms + number.terms)
            elif words_win:
                chosen[file] = replace(word, doubt=SECOND)
            else:
                is_plain = coded and not repeats  # as when a folder holds a ward's people
                chosen[file] = number if is_plain else replace(number, doubt=WORD)
        else:
            title = [t for t in terms if t.kind == "word"] or [
                t for t in terms if t.kind == "group"
            ]
            chosen[file] = word or number or Choice(terms=tuple(title[:1]), doubt=NAMELESS)
    return chosen


def _are_visits(numbers: Names, words: Names) -> bool:
    """As in V1/anna and V2/anna, where there are as many words as numbers."""
    found = [term for own in numbers.values() for term in own]
    short = all(term.label in VISITS and len(term.text) == 2 for term in found)
    n_words = len({own[0].key for own in words.values() if own and len(own[0].key) > 2})
    return short and n_words >= len({term.key for term in found})


def _is_code(numbers: list[Term]) -> bool:
    """Like H1 or S01. Not like 01, S1, or the session and part s001_t000."""
    first = numbers[0]
    if re.fullmatch(r"s\d{3}t0\d\d", "".join(term.text for term in numbers)):
        return False
    return bool(first.label) and (first.label not in VISITS or len(first.text) > 2)


def _before(terms: list[Term], numbers: list[Term]) -> list[Term]:
    return terms[: terms.index(numbers[0])] if numbers else terms


def _by_number(numbers: Names, names: Names) -> dict[str, Choice]:
    values = defaultdict(set)  # at each place among a name's numbers
    for own in numbers.values():
        for place, term in enumerate(own):
            values[place].add(term.key)
    chosen = {}
    for file, own in numbers.items():
        varying = [(t, len(values[n])) for n, t in enumerate(own) if len(values[n]) > 1]
        first = own[0]
        later = [(t, count) for t, count in varying if t is not first and t.key != first.key]
        chosen[file] = _among(first, len(values[0]), later, names[file])
    return _with_suffixes(chosen, names)


def _among(first: Term, n_first: int, later: list[tuple[Term, int]], terms: list[Term]) -> Choice:
    """The first number is the person, unless a later one, with its count of values, is likelier."""
    for term, count in later:
        if term.label == "p" and first.label != "p" and count >= n_first:
            return Choice(terms=(term,), doubt=SECOND * (first.label not in VISITS))
        if term.label == "s" and len(term.text) > 2 and len(first.label) > 2 and count >= n_first:
            return Choice(terms=(term,), doubt=SECOND)  # Exp1_S01
    others = [(term, count) for term, count in later if term.label not in VISITS]
    if n_first == 1 and first.label not in ("p", "s"):
        others = others or [(t, n) for t, n in later if t.label == "s" and len(t.text) > 2]
    if not others:
        before = terms[: terms.index(first)][-1:]
        is_beside = before and before[0].depth == first.depth and first.text.isdecimal()
        if is_beside and before[0].kind == "group":
            return Choice(terms=(*before, first))  # Year7_01
        is_titled = len(first.label) > 2 and first.label not in DIAGNOSES and first == terms[-1]
        is_word = is_titled and not first.text.isupper()  # anna1, unlike ABC1
        return Choice(terms=(first,), doubt=COUNTER * bool(is_beside or is_word))
    second, n_second = others[0]
    if first.label in VISITS and len(first.text) == 2 < len(second.text) and n_second >= n_first:
        return Choice(terms=(second,), doubt=SECOND)  # T1/007
    is_id = first.label in ("p", "s") or (first.depth < second.depth and not second.label)
    outnumbered = n_second > max(n_first, _FEW) or (n_first == 1 and not is_id)
    if outnumbered and first.label not in ("p", "s"):
        return Choice(terms=(first, second), doubt=SECOND)
    return Choice(terms=(first,), doubt=SECOND * (outnumbered or not is_id))


def _with_suffixes(chosen: dict[str, Choice], names: Names) -> dict[str, Choice]:
    """A task follows many ids. A word that follows just one, as in 7_anna, may be the person."""
    ids, words = defaultdict(set), defaultdict(set)
    for file, choice in chosen.items():
        last = choice.terms[-1]
        for term in names[file][names[file].index(last) :]:
            if term.kind == "word" and term.depth == last.depth and len(term.key) > 2:
                ids[term.key].add(choice.key)
                words[choice.key].add(term.key)
    unique = {key: sum(len(ids[word]) == 1 for word in own) for key, own in words.items()}
    n_ids = len({choice.key for choice in chosen.values()})
    doubted = {key for key, count in unique.items() if count > 1}
    # In 1_anna, 2_anna, 3_ben and 4_ben, the numbers count files.
    doubted |= {
        key for own in ids.values() if 1 < len(own) <= n_ids / 2 for key in own if key.isdecimal()
    }
    return {
        file: replace(choice, doubt=choice.doubt or WORD * (choice.key in doubted))
        for file, choice in chosen.items()
    }


def _by_word(words: Names, names: Names) -> dict[str, Choice]:
    """The first word is the person, with what follows unless most people have that too."""
    heads: dict[str, set[str]] = defaultdict(set)
    tails: dict[str, set[str]] = defaultdict(set)
    for first, *others in words.values():
        tails[first.key] |= {term.key for term in others}
        for term in others:
            heads[term.key].add(first.key)
    common = {word for word, own in heads.items() if len(own) > max(len(tails) / 2, 1)}
    enough = max(len(tails), _FEW)
    chosen = {}
    for file, (first, *others) in words.items():
        tasks = [term for term in others if term.key in common]
        own = [term for term in others if term.key not in common]
        surnames = [term for term in own if term.depth == first.depth]
        if tasks and len(common) > enough:  # juggling/anna
            chosen[file] = Choice(terms=tuple(tasks), doubt=WORD)
        elif own and not surnames and len(tails[first.key]) > enough:  # london/anna
            chosen[file] = Choice(terms=(first, *own), doubt=WORD)
        else:
            is_plain = any(t.kind == "occasion" for t in names[file]) and own == surnames
            doubt = WORD * (bool(tasks) or not is_plain)
            chosen[file] = Choice(terms=(first, *surnames), doubt=doubt)
    return _with_longer(chosen)


def _with_longer(chosen: dict[str, Choice]) -> dict[str, Choice]:
    """anna and anna_juggling may be one person, and so may anna_juggling and anna_knitting."""
    ids = defaultdict(set)
    for choice in chosen.values():
        ids[choice.terms[0].key].add(choice.key)
    return {
        file: replace(choice, doubt=WORD) if len(ids[choice.terms[0].key]) > 1 else choice
        for file, choice in chosen.items()
    }
