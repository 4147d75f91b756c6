"""What there is to label: groups of files, markers, and the site's own words for classes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePosixPath

from client.dataset.draft import SHEETS
from client.dataset.setup.reading import Reading
from client.dataset.site_file import squeezed
from client.eeg.formats.copies import without_ending
from client.eeg.marks import marker_key, marks_of
from fedeeg.errors import InputError
from fedeeg.text import fold, tidy

_MOST_GROUPS, _MOST_MARKERS, _MOST_VALUES = 6, 100, 12
_LETTER = r"[^\W\d_]"


def files_with(files: Iterable[str], words: str) -> list[str]:
    """Words and numbers count whole, so `_1` is not in `a_10`, nor `rest` in `interest`.

    A * stands for anything.
    """
    pieces = [re.escape(piece) for piece in _spaced(words.replace("\\", "/")).split("*")]
    body = "".join(f"(?>.*?{piece})" for piece in pieces[1:-1]) + f".*{pieces[-1]}" * bool(
        pieces[1:]
    )
    edge = rf"(?:(?<!\d)|(?!\d))(?:(?<!{_LETTER})|(?!{_LETTER}))"
    pattern = re.compile(f"{edge}{pieces[0]}{body}{edge}")
    return [f for f in files if pattern.search(_spaced(f)) or pattern.search(fold(f))]


def _spaced(name: str) -> str:
    """`eyesOpen` is two words."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def classes_by_name(files: Sequence[str], rules: Iterable[tuple[str, str]]) -> dict[str, str]:
    """By file, from pairs of words in a name and the class that they mean."""
    classes: dict[str, str] = {}
    for words, label in rules:
        if not words:
            raise InputError(f"Say which files are {label}. A * stands for all of them.")
        if not (found := files_with(files, words)):
            raise InputError(
                f"No recording has {words!r} in its name or its folder's. For a part of a word, "
                f"write *{words}*."
            )
        for file in found:
            if classes.setdefault(file, label) != label:
                raise InputError(
                    f"{file} would be both {classes[file]} and {label}. Use words that tell the "
                    "files apart."
                )
    return classes


def name_groups(reading: Reading) -> dict[str, list[str]]:
    """Words that part the recordings by something other than the person, with their files."""
    words: Counter[str] = Counter()
    for file in reading.files:
        name = tidy(without_ending(file))
        # Words, numbers such as the _1 of a_1, and the R03 of S001R03.
        words.update({*re.findall(rf"(?<=\d){_LETTER}+\d+|{_LETTER}+|[-_]\d+", name)})
    groups: dict[str, list[str]] = {}
    for word in sorted(words, key=lambda word: (-words[word], word))[: 10 * _MOST_GROUPS]:
        files = files_with(reading.files, word)
        people = {reading.guesses[file].subject for file in files}
        if len(people) > 1 and len(files) < len(reading.files) and files not in groups.values():
            groups[word] = files
    return dict(sorted(list(groups.items())[:_MOST_GROUPS]))


def people_by(reading: Reading, way: str) -> dict[str, str]:
    """Each file's subject, if a person is a `folder`, a `file` or as guessed."""
    if way not in ("folder", "file"):
        return {file: guess.subject for file, guess in reading.guesses.items()}
    paths = {
        file: PurePosixPath(file).parent if way == "folder" else PurePosixPath(without_ending(file))
        for file in reading.files
    }
    # patients/01 and controls/01 are two people.
    is_clear = len({fold(path.name) for path in paths.values()}) == len(set(paths.values()))
    names = {file: path.name if is_clear else "_".join(path.parts) for file, path in paths.items()}
    return {file: tidy(name) for file, name in names.items() if name}


def tables_of(reading: Reading) -> list[str]:
    """The files that could be chosen as the sheet, the likeliest first."""
    unread = (one["file"] for one in reading.findings["skipped"])
    others = [file for file in unread if file.lower().endswith(SHEETS)]
    return list(dict.fromkeys(filter(None, [reading.settings.sheet, *reading.sheets, *others])))


def marker_counts(reading: Reading) -> dict[str, int]:
    """Those that site.toml lists, and the commonest of the rest, by the name that it would use."""
    listed = {marker_key(name): name for name in reading.settings.markers}
    counts = Counter(dict.fromkeys(listed.values(), 0))
    values: dict[str, Counter[str]] = defaultdict(Counter)
    spelling: dict[str, str] = {}
    for review in reading.reviews.values():
        for mark in marks_of(review.raw) if review.raw is not None else ():
            if not mark.is_event:
                continue
            if key := next((key for key in mark.keys if key in listed), None):
                counts[listed[key]] += 1
            elif label := tidy(mark.label):
                values[spelling.setdefault(marker_key(label), label)][tidy(mark.value)] += 1
    found: Counter[str] = Counter()
    for label, own in values.items():
        is_partly_listed = any(fold(name).startswith(f"{fold(label)}/") for name in counts)
        by_value = all(own) and (1 < len(own) <= _MOST_VALUES or is_partly_listed)
        found.update(
            {f"{label}/{v}": n for v, n in own.items()} if by_value else {label: own.total()}
        )
    return dict(sorted([*counts.items(), *found.most_common(_MOST_MARKERS)]))


def own_words(reading: Reading) -> Mapping[str, str]:
    """The site's words for classes, each with the study's word that it stands for, if any."""
    listings, settings = reading.site.listings, reading.settings
    words = [
        *settings.classes,
        *(stretch.label for one in listings for stretch in one.ranges),
        *(marker.label for marker in settings.markers.values()),
        *(patient.diagnosis or "" for patient in reading.site.patients.values()),
    ]
    meant = set(map(squeezed, [*words, *settings.classes.values()]))
    if reading.site.settings:  # BIDS events are classes as they stand
        counted = (label for own in reading.findings["windows"].values() for label in own)
        words += [label for label in counted if squeezed(label) not in meant]
    distinct = {squeezed(word): word for word in reversed(words) if word}
    return {word: settings.classes.get(word, "") for word in sorted(distinct.values(), key=fold)}
