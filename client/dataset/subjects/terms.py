"""A recording's path as terms: `Year7/P01_rest.edf` is a group, a number and an occasion."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

from client.dataset.sheets.patients import HEALTHY
from client.eeg.formats.copies import without_ending
from fedeeg.text import fold, tidy

Kind = Literal["person", "number", "word", "group", "occasion"]


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# Before a number, these name a person.
PEOPLE = _set(
    """sub subj sbj subject participant patient pat pt person student pupil child kid id volunteer
    user proband vp pp mrn case sujet sujeto paciente paziente teilnehmer"""
)
# Nobody is in two of these.
DIAGNOSES = HEALTHY | _set(
    """patient patients cases h td adhd asd autism ad alzheimer mci dementia ftd pd parkinson
    parkinsons mdd depressed depression sz sch schizophrenia epilepsy epileptic stroke abnormal norm
    migraine tumour tumor anxiety insomnia diseased ptsd ocd bipolar dyslexia tbi sick male female
    men women boys girls"""
)
# With a number or letter, these name a set of people.
_GROUPS = _set(
    """year yr grade class form ward group grp site room school cohort lab centre center clinic
    hospital team batch unit klasse gruppe station classe groupe grupo"""
)
# The number after one of these counts occasions. That after `rest` may count people.
_COUNTED = _set(
    """ses sess session run trial block visit day week month night part split take rep repeat round
    phase stage timepoint tp cond condition sitzung"""
)
_OCCASIONS = _COUNTED | _set(
    """task test retest pre post before after baseline followup follow up rest resting state eo ec
    eyes eye open opened closed close relax relaxed relaxation stress calm focus meditation
    arithmetic math maths stroop oddball nback flanker memory reading music video game motor imagery
    left right sleep wake awake morning afternoon evening am on off sham active placebo drug
    practice train training eval calibration easy hard low high ictal interictal preictal seizure
    photic hv erp ssvep mmn first second ruhe aufgabe repos monday tuesday wednesday thursday friday
    eyesopen eyesclosed restingstate"""
)
# These say nothing, though the number after one may.
_FILLERS = _set(
    """eeg eegs raw data signal signals file files rec record recording recordings export exported
    edf bdf csv mat clean cleaned filtered preprocessed final new old copy kopie of and nr openbci
    md pm bp mc fe subjects participants students"""
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_MOMENT = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d([-_./]?)(?:0[1-9]|1[0-2])\1(?:[0-2]\d|3[01])"
    r"|[0-3]?\d([-_.])[0-3]?\d\2(?:19|20)\d\d|[0-3]\d([-.])[0-3]\d\3\d\d"
    rf"|(?:\d\d?[-_ ]?|(?<![a-z])){_MONTH}[-_ ]?20\d\d|20\d\d-(?:0[1-9]|1[0-2])(?=/))"
    r"(?:(?:[-_ T]*|--)[0-2]\d([-_.:h]?)[0-5]\d(?:\4[0-5]\d)?(?:[+ -]\d\d\.\d\d|Z)?)?(?!\d)",
    re.IGNORECASE,
)
# A headset with its serial number, a rate or length, and the names of evoked potentials.
_NO_NAME = re.compile(
    r"(?<![^\W_])(?:(?:INSIGHT2?|EPOC(?:X|PLUS|FLEX|\+)?|FLEX2?|MN8)(?:[_-](?!20\d\d\.)[0-9A-Fa-f]{4,})?"
    r"|(?i:\d+ ?(?:hz|ch|min|sec|back)|\d-back)|(?<=[^/]_)(?:P300|N170|N400))(?![^\W_])"
)
_TOKEN = re.compile(
    r"(?P<code>(?<![^\W_])(?=\w*[a-f]\d+[a-f])[0-9a-f]{8,}(?:-[0-9a-f]{4,})*(?![^\W_]))"
    r"|(?P<form>(?<![^\W_])[1-9]\d?[A-H](?=[-_ /]\d\d))"  # the school class of 7B_01
    r"|(?P<letters>[^\W\d_]+)(?:(?P<gap>[-_ #.]*)(?P<number>\d+))?|(?P<bare>\d+)"
)


@dataclass(frozen=True, kw_only=True)
class Term:
    kind: Kind
    text: str  # as written
    depth: int  # the number of folders above it
    label: str = ""  # the folded letters before a number, if they are a code such as H or S

    @property
    def key(self) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", fold(self.text))


def terms_of(file: str, codes: Collection[str] = ()) -> list[Term]:
    """`codes` are folded words that make an id with the number that they touch, as in chb01."""
    name = _MOMENT.sub("~", _NO_NAME.sub("~", tidy(without_ending(file))))
    terms = [term for n, part in enumerate(name.split("/")) for term in _terms(part, n, codes)]
    joined: list[Term] = []
    for n, term in enumerate(terms):
        last = joined[-1] if joined and joined[-1].depth == term.depth else None
        goes_on = any(later.kind != "occasion" for later in terms[n + 1 :])
        if last and last.key in ("no", "non", "not") and term.kind == "group":
            joined[-1] = replace(term, text=f"{last.text}_{term.text}")
        elif not (last and last.kind == "occasion" and re.fullmatch(r"\d", term.text) and goes_on):
            joined.append(term)  # unless it is the 1 of task1_anna
    return joined


def _terms(part: str, depth: int, codes: Collection[str]) -> list[Term]:
    def term(kind: Kind, text: str, label: str = "") -> Term:
        return Term(kind=kind, text=text, depth=depth, label=label)

    found: list[Term] = []
    at = 0
    while token := _TOKEN.search(part, at):
        at = token.end()
        if not token["letters"]:
            found.append(term("group" if token["form"] else "number", token[0]))
            continue
        *before, last = _words(token["letters"])
        found += [term(kind, word) for word in before if (kind := _kind(word))]
        word, whole = fold(last), token[0][len(token["letters"]) - len(last) :]
        letter = re.match(r"[-_ ]?[A-Z](?![^\W_])", part[at:])
        if word in _GROUPS and (token["number"] or letter):
            at += letter.end() if letter else 0
            found.append(term("group", whole + (letter[0] if letter else "")))
        elif token["number"]:
            found += [term(*one) for one in _numbered(last, token["gap"], token["number"], codes)]
        elif word in PEOPLE and letter:
            at += letter.end()
            found.append(term("person", whole + letter[0]))
        elif kind := _kind(last):
            found.append(term(kind, last))
    return found


def _words(letters: str) -> list[str]:
    """`annaRest` is two words. `McKay` stays one, since neither half means anything."""
    words = re.split(r"(?<=[a-z])(?=[A-Z])", letters)
    known = any(_kind(word) != "word" or fold(word) in PEOPLE for word in words)
    return words if known and len(words[-1]) > 1 and _kind(letters) == "word" else [letters]


def _kind(word: str) -> Kind | None:
    word = fold(word)
    if word in DIAGNOSES or word[:-1] in _GROUPS:  # groupA
        return "group"
    if word in _OCCASIONS:
        return "occasion"
    return None if word in _FILLERS or word in PEOPLE or word in _GROUPS else "word"


def _numbered(
    letters: str, gap: str, number: str, codes: Collection[str]
) -> list[tuple[Kind, str, str]]:
    word, whole = fold(letters), letters + gap + number
    if word in PEOPLE:
        return [("person", whole, word)]
    if word in _COUNTED:
        return [("occasion", whole, word)]
    if word in _FILLERS or word == "no":
        return [("number", whole, "")]
    is_code = (
        not gap
        and word not in _OCCASIONS
        and (len(word) <= 2 or letters.isupper() or word in codes)
    )
    if is_code or word in DIAGNOSES or word in ("p", "s"):
        return [("number", whole, word)]
    return [(_kind(letters) or "word", letters, ""), ("number", number, "")]
