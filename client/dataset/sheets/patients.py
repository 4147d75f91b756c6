"""A patient list: one row for each person, with their diagnosis and perhaps their age and sex."""

import difflib
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from client.dataset.sheets.ids import id_words, subject_key
from client.dataset.sheets.labels import COLUMNS, require_plain_cells
from client.eeg.formats.source import warn
from client.eeg.formats.table import Row, heading_words, read_table
from fedeeg.errors import InputError
from fedeeg.text import fold

# In each, an earlier heading wins over a later one.
_IDS = (
    *(h for h in COLUMNS["subject"] if h.endswith(" id")), "patientid", "subjectid", "person id",
    "study id", "id", "patient no", "patient number", "subject no", "subject number", "pseudonym",
    "pat id", "pat no", "pat nr", "patient nr", "patient code", "record id", "case id",
    *(h for h in COLUMNS["subject"] if not h.endswith(" id")), "person",
)  # fmt: skip
_DIAGNOSES = ("diagnosis", "dx", "group", *COLUMNS["class"], "status")
_ABOUT = {"age": ("age", "age years", "age in years", "age yrs"), "sex": ("sex", "gender")}
_BLANK = ("", "n/a", "na", "nan", "null", "-", "?")
_SEXES = {"f": "female", "w": "female", "woman": "female", "m": "male", "man": "male"}
HEALTHY = {"control", "controls", "ctrl", "healthy", "hc", "normal", "volunteer", "volunteers"}
_ALIKE = 0.8  # by difflib's ratio


@dataclass(frozen=True, kw_only=True)
class Patient:
    id: str
    diagnosis: str | None
    age: float | None
    sex: str | None
    place: str  # for messages


def read_patients(path: Path, column: str | None = None) -> list[Patient]:
    """`column` names the one that holds the diagnosis, if it has none of the usual headings."""
    wanted = (" ".join(heading_words(column)),) if column else _DIAGNOSES
    columns = {heading: (heading,) for heading in (*_IDS, *wanted)} | _ABOUT
    rows = read_table(path, columns, required=(), any_of=(_IDS, wanted))
    headings = {heading for row in rows for heading in row.cells}
    if not rows or not headings & set(wanted):
        raise InputError(f"{path} lists nobody with a diagnosis. Add a row for each person.")
    who, (what, *others) = (
        next(h for h in _IDS if h in headings),
        [h for h in wanted if h in headings],
    )
    if others:
        warn(
            f"The diagnosis is taken from the column {what!r} of {path.name}, not {others[0]!r}. "
            "The key diagnosis in site.toml names another."
        )
    patients: dict[str, Patient] = {}
    for row in rows:
        require_plain_cells(row, (who, what))
        new = _patient(row, who, what)
        old = patients.setdefault(subject_key(new.id), new)
        if fold(old.diagnosis or "") != fold(new.diagnosis or ""):
            raise InputError(
                f"{new.place} gives {new.id} two diagnoses: {new.diagnosis or 'none'} here, and "
                f"{old.diagnosis or 'none'} in {old.place.rpartition(', ')[2]}. Keep one."
            )
    return list(patients.values())


def _patient(row: Row, who: str, what: str) -> Patient:
    if not id_words(row.text(who)):
        raise InputError(f"{row.place} has no {who}. Fill it in, or remove the row.")
    diagnosis, sex = row.text(what), fold(row.text("sex"))
    age = re.fullmatch(r"(\d{1,3}(?:[.,]\d+)?) ?(\+|y|yrs?|years?)?", fold(row.text("age")))
    return Patient(
        id=row.text(who),
        diagnosis=None if fold(diagnosis) in _BLANK else diagnosis,
        age=float(age[1].replace(",", ".")) if age else None,
        sex=None if sex in _BLANK else _SEXES.get(sex, sex),
        place=row.place,
    )


def spelt_alike(first: str, second: str) -> bool:
    """Like epilepsy and epilepsie, or control and healthy. Not like type 1 and type 2."""
    words = [re.findall(r"[^\W_]+", fold(name)) for name in (first, second)]
    if words[0] != words[1] and all(own and set(own) <= HEALTHY for own in words):
        return True
    a, b = sorted(map("".join, words), key=len)
    if a == b:  # unless a sign is all that differs, as in APOE+ and APOE-
        return fold(first) != fold(second) and not any(
            re.search(r"[+<>]|-$", n) for n in (first, second)
        )
    if (
        len(words[0]) != len(words[1])
        or b.endswith(a)
        or re.sub(r"\D", "", a) != re.sub(r"\D", "", b)
    ):
        return False
    return all(
        x == y or (min(len(x), len(y)) >= 4 and x[0] == y[0] and _is_slip(x, y))
        for x, y in zip(*words, strict=True)
    )


def _is_slip(first: str, second: str) -> bool:
    opposed = {first[:4], second[:4]} == {"hypo", "hype"}
    swapped = sorted(first) == sorted(second)
    return not opposed and (
        swapped or difflib.SequenceMatcher(None, first, second).ratio() >= _ALIKE
    )


def misspelt(diagnoses: Iterable[str]) -> list[str]:
    """A problem for each two that seem to be one."""
    distinct = {fold(name): name for name in diagnoses}
    return [
        f"The diagnoses {first!r} and {second!r} seem to be one, spelt two ways. Write it one way. "
        "If they do differ, list both under [classes] in site.toml."
        for first, second in itertools.combinations(list(distinct.values())[:200], 2)
        if spelt_alike(first, second)
    ]
