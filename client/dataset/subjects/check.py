"""Whether the subjects that a site states look merged or split, by the names of their files."""

from collections import defaultdict
from collections.abc import Sequence

from client.dataset.listing import Listing
from client.dataset.sheets.ids import id_words, subject_key
from client.dataset.subjects.guess import guess_subjects
from client.dataset.subjects.terms import terms_of
from fedeeg.errors import abridge

_SHOWN = 3


def subject_warnings(listings: Sequence[Listing]) -> list[str]:
    """A site knows more than its names do, so only what they show plainly is held against it."""
    stated = {one.file: one.subject for one in listings if one.subject}
    named = {one.file for one in listings if one.named or one.patient}
    guesses = guess_subjects(stated)
    by_subject: dict[str, dict[str, str]] = defaultdict(dict)  # a file for each guess
    by_guess: dict[str, dict[str, str]] = defaultdict(dict)  # a file for each subject
    for file, subject in stated.items():
        guess = guesses[file]
        is_plain = not guess.doubt or any(term.kind == "occasion" for term in terms_of(subject))
        # An id of the site's own for a file that it names is a decision, as when files are
        # numbered by examination.
        if is_plain and (file not in named or _is_from(subject, file)):
            by_subject[subject].setdefault(guess.subject, file)
            by_guess[guess.subject].setdefault(subject_key(subject), file)
    merged = [
        f"{subject} has {abridge(files.values(), _SHOWN)}"
        for subject, files in by_subject.items()
        if len(files) > 1
    ]
    split = [
        abridge((f"{file} is {stated[file]}" for file in files.values()), _SHOWN)
        for files in by_guess.values()
        if len(files) > 1
    ]
    return [
        f"{what}: {'; '.join(found[:_SHOWN])}{'; and more' * (len(found) > _SHOWN)}. {advice}"
        for found, what, advice in (
            (
                merged,
                "One subject has files whose names look like different people's",
                "If they are, give each person their own subject.",
            ),
            (
                split,
                "Files whose names look like one person's have different subjects",
                "If they are, give them one subject, or results will look better than they are.",
            ),
        )
        if found
    ]


def _is_from(subject: str, file: str) -> bool:
    return set(id_words(subject)) <= set(id_words(file))
