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
_REFERENCE = re.compile(r"(RE?F\w*|LE|RE|AR|AVG?|AVE|CAR|CMS|GND|G\d|LM|[AM][12]+|[AM]1\W?[AM]2)")
_UNIT = re.compile(r"\s*[(\[_ ]\s*([uμmn]?V|micro ?volts?)\s*[)\]]?$", re.IGNORECASE)
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6, "nv": 1e-9, "microvolt": 1e-6}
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
    return _VOLTS.get(fold(unit.replace("Â", "")).replace(" ", "").removesuffix("s"))


def unit_in(name: str) -> str:
    """The `mV` of `Fp1 (mV)`."""
    return match[1] if (match := _UNIT.search(tidy(name))) else ""


def _leads(name: str) -> tuple[str, str]:
    """`EEG Fp1-REF` gives `FP1` and `REF`."""
    bare = _UNIT.sub("", tidy(name)).upper().strip("'\". #")
    bare = re.sub(r"^(EEG|RAW)[ ._:-]*|[ ._-]+(EEG|RAW|VALUE)$", "", bare)
    active, reference = [*re.split(r"\s*[-:_]\s*", bare, maxsplit=1), ""][:2]
    return active.strip(". "), reference.strip(". ")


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
    shared = next(iter(partners)) if len(partners) == 1 and partners.total() > 2 else ""
    return [electrode(name, reference=shared) for name in names]


def is_unplaced(name: str) -> bool:
    """Whether this looks like EEG whose place on the head the name does not give."""
    active, against = _leads(name)
    bipolar = electrode(active) is not None and electrode(against) is not None
    return bipolar or (active not in _EARS and bool(_NUMBERED.fullmatch(tidy(name).upper())))


def other_kind(name: str) -> str:
    """MNE's type for a channel that is not scalp EEG."""
    return next((kind for kind, pattern in _KINDS.items() if pattern.search(name.upper())), "misc")
