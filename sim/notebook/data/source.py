"""What windows and recordings in memory have in common: a study's defaults, and their unit."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import get_args

from client.dataset.diagnoses import controls_first
from client.dataset.sheets.patients import spelt_alike
from client.eeg.cleaning.losses import Loss
from client.eeg.quality import PLAUSIBLE_UV
from client.eeg.windows import Windows
from fedeeg.errors import InputError, abridge
from sim.datasets.base import Cohort, inferred_level
from study.schema import Arm, Study
from study.validation import Tables

_MOST_CLASSES = 255


@dataclass(frozen=True, kw_only=True)
class Source:
    defaults: Tables
    subjects: Collection[str]  # with those of whom no window will be left
    load: Callable[[Study], Cohort]


def defaults_for(stated: Tables, people: Mapping[str, set[str]], signal: Tables) -> Tables:
    """From each person's classes, as for sites' folders."""
    classes = sorted(set().union(*people.values()))
    if len(people) < 2 and stated.get("simulation", {}).get("protocol") != "intra":
        raise InputError(
            "Testing on new people takes several subjects with labels. For one, use "
            "simulation={'protocol': 'intra', 'sites': 1}."
        )
    level = inferred_level(stated, people.values())
    if "classes" not in stated:
        if not 2 <= len(classes) <= _MOST_CLASSES:
            raise InputError(
                f"A study tells from 2 to {_MOST_CLASSES} classes apart, and the labels hold "
                f"{len(classes):,}: {abridge(classes, 5)}. Give each window the name of its class."
            )
        for first, second in itertools.combinations(classes, 2):
            if stated.get("level", level) == "subject" and spelt_alike(first, second):
                raise InputError(
                    f"The diagnoses {first!r} and {second!r} seem to be one, spelt two ways. Write "
                    "it one way. If they do differ, name both in classes=[...]."
                )
    return {
        "classes": controls_first(classes) if level == "subject" else classes,
        "level": level,
        "signal": signal,
        "simulation": {"arms": list(get_args(Arm)), "sites": min(len(people), 4)},
    }


def unit_scale(name: str, typical: float | None, remedy: str) -> float:
    """The factor that gives µV. A million is the usual slip, and the only one beyond doubt."""
    for scale in (1.0, 1e6, 1e-6):
        if typical is None or PLAUSIBLE_UV[0] <= typical * scale <= PLAUSIBLE_UV[1]:
            return scale
    raise InputError(
        f"The amplitude of {name} is implausible: about {typical:.2g} µV, where EEG has tens. This "
        f"is likely a unit error. {remedy}"
    )


def unit_notes(scales: Iterable[float]) -> list[str]:
    counts, slips = Counter(scales), {1e6: "small", 1e-6: "large"}
    return [
        f"WARNING: {counts[scale]} of {counts.total()} recordings were a million times too {how} "
        "for EEG, as when volts and µV are mixed up. They were converted."
        for scale, how in slips.items()
        if counts[scale]
    ]


def require_windows(
    kept: Windows, losses: Iterable[Loss], interpolated: Counter[str], study: Study
) -> list[str]:
    """That every class has some left. Gives notes, which name nobody, on what was mended."""
    dropped = sum((Counter(loss.dropped) for loss in losses), Counter[str]())
    reasons = abridge(f"{count:,} {reason}" for reason, count in dropped.items())
    if missing := [name for n, name in enumerate(study.classes) if n not in kept.labels]:
        raise InputError(
            f"No usable window has the class {abridge(missing)}. Check its spelling and that it "
            f"lasts a window of {study.signal.window:g} s, or name others in classes=[...]."
            + f" These were dropped: {reasons}."
            * bool(dropped)
        )
    counts = abridge(f"{channel} in {count}" for channel, count in interpolated.items())
    pairs = set(zip(kept.labels.tolist(), kept.subjects.tolist(), strict=True))
    holders = Counter(study.classes[label] for label, _ in pairs)
    rare = [name for name, count in holders.items() if count == 1 and max(holders.values()) > 2]
    notes = {
        f"WARNING: only one subject has the class {abridge(rare)}. If that is a slip or a code for "
        "no label, name the true ones in classes=[...].": rare,
        f"WARNING: {len(kept):,} windows were kept, and these were dropped: {reasons}.": dropped,
        f"Channels were interpolated in this many recordings: {counts}.": interpolated,
    }
    return [note for note, applies in notes.items() if applies]
