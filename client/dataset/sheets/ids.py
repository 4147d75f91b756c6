"""Finding people's ids in the names of files: H1 is in H1_EO.edf, and not in H10_EO.edf."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fedeeg.errors import abridge
from fedeeg.text import fold

Words = tuple[str, ...]
_TITLES = ("sub", "subj", "subject")  # which a list may have where its files do not
_COUNTERS = ("run", "ses", "session", "trial", "block", "visit", "day", "week", "part", "split")
_DATE = r"\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-.]\d\d[-.]\d{2,4}"


def _words(text: str) -> Words:
    """Runs of letters and of digits, without the zeros that a spreadsheet drops."""
    runs = re.findall(r"[^\W\d_]+|\d+", fold(text))
    return tuple(run.lstrip("0") or "0" if run.isdigit() else run for run in runs)


def id_words(name: str) -> Words:
    words = _words(re.sub(r"(?<=\d)\.0$", "", name))
    return words[1:] if words[1:] and words[0] in _TITLES else words


def subject_key(name: str) -> str:
    """Who an id means, wherever people are counted or remembered: `sub-007` is `7`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(id_words(name))) or fold(name)


def lookalikes(subjects: Iterable[str]) -> list[str]:
    """One person under two ids would be on both sides of a split, and count twice in a sum."""
    groups = defaultdict(list)
    for subject in sorted(set(subjects)):
        groups[subject_key(subject)].append(subject)
    return [
        f"The subjects {' and '.join(map(repr, group))} may be one person. Write the id one way, "
        "or make the ids clearly different."
        for group in groups.values()
        if len(group) > 1
    ]


def _found(words: Words, ids: Mapping[Words, str]) -> Iterator[tuple[int, int]]:
    """Where each id starts and stops, less those that lie within a longer one."""
    reach = 0
    for start, word in enumerate(words):
        counts = word.isdigit() and start and words[start - 1] in _COUNTERS
        stops = [stop for stop in range(start + 1, len(words) + 1) if words[start:stop] in ids]
        if stops and not counts and stops[-1] > reach:
            yield start, (reach := stops[-1])


def _slot(words: Words, start: int) -> Words:
    """What comes before a place, as it would in another person's file."""
    return tuple("#" if word.isdigit() else word for word in words[:start])


def match_ids(names: Mapping[str, str], ids: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Each file's id, where one is in its name, and the problems. `names` is by file."""
    by_words = {id_words(one): one for one in ids}
    words = {file: _words(re.sub(_DATE, " ", name)) for file, name in names.items()}
    places = {file: list(_found(own, by_words)) for file, own in words.items()}
    # A bare number may count something else. The place that tells most people apart holds the id.
    votes = defaultdict(set)
    for file, own in words.items():
        for start, stop in places[file]:
            votes[_slot(own, start)].add(own[start:stop])
    # A number that stands as in no other person's file, like the 8 of test_8Hz, is no id.
    least = min(max(map(len, votes.values()), default=0), 2)
    matched, problems = dict[str, str](), []
    prefixes: dict[str, dict[str, str]] = defaultdict(dict)  # H1 and P1 both hold the id 1
    for file, own in words.items():
        numbers = [n for n, word in enumerate(own) if word.isdigit()]
        best = max((len(votes[_slot(own, n)]) for n in numbers), default=0)
        found = {
            by_words[own[start:stop]]: start
            for start, stop in places[file]
            if not own[start].isdigit() or len(votes[_slot(own, start)]) >= max(best, least)
        }
        if len(found) > 1:
            problems.append(
                f"{file} could be of {' or '.join(list(found)[:4])} in the patient list. Give its "
                "subject in site.toml."
            )
        elif found:
            [(matched[file], start)] = found.items()
            letters = own[start - 1] if start and own[start].isdigit() else ""
            glued = letters.isalpha() and re.search(rf"{letters}0*{own[start]}", fold(names[file]))
            if glued:
                prefixes[matched[file]].setdefault(letters, file)
    problems += [
        f"{abridge(files.values(), 4)} all fit {one} in the patient list, and may be different "
        "people. Write the ids there as the files have them."
        for one, files in prefixes.items()
        if len(files) > 1
    ]
    return matched, problems
