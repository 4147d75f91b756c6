"""What a channel is, from its name as people and devices write it."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache

import mne
import numpy as np

from fedeeg.text import fold, tidy
from models.montage import electrode_key

MONTAGE = "spherical_1005"
_EARS = ("A1", "A2", "M1", "M2")
# Leads that can be a link of a bipolar chain, and have no place among the scalp's electrodes.
_OFF_SCALP = (*_EARS, "T1", "T2", "SP1", "SP2", "PG1", "PG2")
_REFERENCE = re.compile(
    r"RE?F\w*|C?LE|LER|RE|AR|AVG?|AVE|AV(ERAGE|G?REF)|CAR|CMS|COM|CS\d|GND|G\d|LM|ORG"
    r"|[AM][12]+|[AM]1\W?[AM]2"
)
_PREFIXES = {
    1.0: "",
    1e-3: "m|milli|м",
    1e-6: "u|μ|mc|mk|mu|micro|mikro|мк|[-.?_\ufffd]{1,2}",  # or what is left of a lost µ
    1e-9: "n|nano|н",
}
_UNIT = re.compile(
    r"\s*[(\[_ ]\s*((?:[uμmn]|mc|mi[ck]ro ?|milli ?)?V(?:olts?)?)\s*[)\]]?$", re.IGNORECASE
)
_KINDS = {
    "eog": re.compile(r"EOG|^(LOC|ROC)\b"),
    "ecg": re.compile(r"E[CK]G"),
    "emg": re.compile(r"EMG"),
}
# Unplaced EEG: `17`, `Ch3`, `EEG 001`, `E12`, BioSemi's `B7`, or an Emotiv Flex wire such as `LA`.
_NUMBERED = re.compile(r"(EEG|EXG)?[ ._-]*((CH(AN(NEL)?)?|[A-H])?[ ._-]*\d{1,3}|[LR][A-HJ-Q])")


@cache
def positions() -> dict[str, np.ndarray]:
    """Each scalp electrode of the 10-5 system on the unit sphere: x to the right, y to the nose."""
    places = mne.channels.make_standard_montage(MONTAGE).get_positions()["ch_pos"]
    return {name: at / np.linalg.norm(at) for name, at in places.items() if name not in _EARS}


@cache
def _spellings() -> dict[str, str]:
    return {name.upper(): name for name in positions()}


def volts_per(unit: str) -> float | None:
    """None if the unit is no voltage."""
    repaired = unit.replace("Â", "").replace("Î¼", "μ")  # UTF-8 that was read as Western text
    bare = re.sub(r"[\s()\[\]]|(?<=\w)-|\.$", "", fold(repaired))
    fits = (v for v, prefix in _PREFIXES.items() if re.fullmatch(f"({prefix})(vs?|volts?|в)", bare))
    return next(fits, None)


def unit_in(name: str) -> str:
    """The `mV` of `Fp1 (mV)`."""
    return match[1] if (match := _UNIT.search(tidy(name))) else ""


def _leads(name: str) -> tuple[str, str]:
    """`EEG Fp1-REF` gives `FP1` and `REF`. POL is Nihon Kohden's prefix for any further input."""
    bare = _UNIT.sub("", tidy(name)).upper().strip("'\". #")
    bare = re.sub(r"^(EEG|RAW|POL(?= ))[ ._:-]*|[ ._-]+(EEG|RAW|VALUE)$", "", bare)
    bare = re.sub(r"(?<=[\dZ])[ (]*(REF|[AM][12])\)?$", r"-\1", bare)  # C3M2, Fz (Ref)
    if (two := re.fullmatch(r"([A-Z]+?(?:\d+|Z)) ?([A-Z]+(?:\d+|Z))", bare)) and all(
        electrode_key(lead) in _spellings() for lead in two.groups()
    ):
        return two[1], two[2]  # a pair without its dash
    active, reference = [*re.split(r"\s*[-:_/–]\s*", bare, maxsplit=1), ""][:2]
    return active.strip(". "), re.sub(r"^EEG ", "", reference.strip(". "))


def electrode(name: str, *, reference: str = "") -> str | None:
    """The standard spelling of a scalp electrode. None for anything else, bipolar pairs too."""
    active, against = _leads(name)
    if against not in ("", reference) and not _REFERENCE.fullmatch(against):
        return None
    return _spellings().get(electrode_key(active))


def electrodes(names: Sequence[str]) -> list[str | None]:
    """As `electrode`, with what the file's other names reveal."""
    leads = [_leads(name) for name in names]
    if {"A3", "A4", "B1"} <= {active for active, _ in leads}:
        return [None] * len(names)  # BioSemi's banks, in which C3 is not the C3 of the 10-20 system
    # Fp1-Cz is a bipolar pair, unless every channel is taken against Cz.
    partners = Counter(
        against for active, against in leads if electrode(active) and electrode(against)
    )
    if not partners and not any(map(electrode, names)):  # or against a lead of any other name
        dashed = (one for one, name in zip(leads, names, strict=True) if "-" in name)
        partners = Counter(against for active, against in dashed if electrode(active))
    shared = next(iter(partners)) if len(partners) == 1 and partners.total() > 2 else ""
    return [electrode(name, reference=shared) for name in names]


def difference(name: str) -> tuple[str, str] | None:
    """The leads between which a channel is measured. The second may be a reference, or empty."""
    active, against = _leads(name)
    against = re.sub(r"[-#]\d+$", "", against)  # MNE numbers a pair that is there twice
    first, second = (
        lead if lead in _OFF_SCALP else _spellings().get(electrode_key(lead))
        for lead in (active, against)
    )
    if not second and (not against or _REFERENCE.fullmatch(against)):
        second = against
    return (first, second) if first and second is not None and first != second else None


def is_pair(name: str) -> bool:
    """Whether this is a link of a bipolar montage, such as Fp1-F7 or A1-T3."""
    first, second = difference(name) or ("", "")
    return second in positions() or (first in positions() and second in _OFF_SCALP[len(_EARS) :])


def is_unplaced(name: str) -> bool:
    """Whether this looks like EEG whose place on the head the name does not give."""
    active, against = _leads(name)
    if active in _EARS or difference(name) or name.startswith("-"):
        return False
    numbered = _NUMBERED.fullmatch(tidy(name).upper())
    return bool(numbered or (electrode(active) and against and "-" in name))


def looks_like_eeg(name: str) -> bool:
    return bool(electrode(name)) or is_pair(name) or is_unplaced(name)


def other_kind(name: str) -> str:
    """MNE's type for a channel that is not scalp EEG."""
    return next((kind for kind, pattern in _KINDS.items() if pattern.search(name.upper())), "misc")
