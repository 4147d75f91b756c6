"""Several data sets as one federation, in which each is a real site."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from client.eeg.channels import electrode
from client.eeg.windows import concatenate
from fedeeg.errors import InputError
from sim.datasets.base import VIRTUAL_SITES, Cohort, Dataset, renamed
from study.schema import Simulation, Study
from study.validation import Tables


def combined(parts: Mapping[str, Dataset]) -> Dataset:
    """On the classes and channels that all have. Subjects are named `data set/id`."""
    named = " and ".join(parts)

    def defaults(stated: Tables) -> Tables:
        first, *others = (part.defaults(stated) for part in parts.values())
        channels = [{electrode(c) or c for c in own["signal"]["channels"]} for own in others]
        shared = {
            "classes": [c for c in first["classes"] if all(c in own["classes"] for own in others)],
            "channels": [
                c
                for c in first["signal"]["channels"]
                if all((electrode(c) or c) in own for own in channels)
            ],
        }
        for what, common in shared.items():
            if len(common) < 2:
                raise InputError(
                    f"{named} share fewer than two {what}, so they cannot be studied together."
                )
        signal = first["signal"] | {"channels": shared["channels"]}
        return first | {
            "classes": shared["classes"],
            "signal": signal,
            "simulation": {"sites": len(parts)},
        }

    def load(study: Study, simulation: Simulation) -> Cohort:
        if simulation.sites != len(parts):
            raise InputError(f"{named} are one site each. Leave out --sites.")
        windows, notes, warnings = {}, list[str](), list[str]()
        losses = []
        for name, part in parts.items():
            folder = simulation.data and str(Path(simulation.data, name))
            if folder and not Path(folder).is_dir():
                raise InputError(f"{folder} is missing. --data needs a folder for each of {named}.")
            cohort = part.load(
                study, simulation.model_copy(update={"dataset": name, "data": folder})
            )
            own = cohort.windows
            subjects, files = (
                np.strings.add(f"{name}/", ids) for ids in (own.subjects, own.recordings)
            )
            windows[name] = replace(own, subjects=subjects, recordings=files)
            notes += (
                f"{name}: {note}" for note in part.notes + cohort.notes if note != VIRTUAL_SITES
            )
            warnings += cohort.warnings
            losses += renamed(cohort.losses, f"{name}/")
        sites = {name: np.unique(own.subjects).tolist() for name, own in windows.items()}
        together = concatenate(list(windows.values()))
        return Cohort(together, sites, tuple(notes), tuple(warnings), losses=losses)

    return Dataset(
        load=load,
        defaults=defaults,
        credit=" ".join(part.credit for part in parts.values()),
        notes=("The sites are real: each is another data set.",),
        within_subject_notes=tuple(n for part in parts.values() for n in part.within_subject_notes),
    )
