"""A data set from another package: a module that names its classes and yields its recordings."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
from pydantic import BaseModel, ValidationError

from client.eeg.recording import Recording, Span
from fedeeg.errors import InputError
from fedeeg.plugins import Plugin, in_words
from sim.datasets.base import Dataset, cut_cohort
from study.schema import Level, Simulation


class _Offer(BaseModel):
    classes: list[str]
    channels: list[str]
    credit: str
    recordings: Callable[[Path | None], Any]
    level: Level = "window"
    signal: dict[str, Any] = {}
    public: bool = False
    synthetic: bool = False


def dataset_of(plugin: Plugin) -> Dataset:
    about = f"The data set {plugin.entry.name} of the package {in_words(plugin.package)}"
    found = plugin.load()
    try:
        offer = _Offer(**{k: getattr(found, k) for k in _Offer.model_fields if hasattr(found, k)})
    except ValidationError as error:
        wrong = error.errors()[0]
        raise InputError(
            f"{about} has no proper {wrong['loc'][0]}: {wrong['msg'].lower()}. Tell its authors."
        ) from error

    def recordings(simulation: Simulation) -> Iterator[Recording]:
        folder = Path(simulation.data) if simulation.data else None
        try:
            for number, (subject, raw) in enumerate(offer.recordings(folder), 1):
                yield _recording(f"{subject}, recording {number}", str(subject), raw, offer)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{about} could not give its subjects and their mne.io.Raw "
                f"({type(error).__name__}: {error}). Check --data, or tell its authors."
            ) from error

    signal = offer.signal | {"channels": offer.channels}
    return Dataset(
        load=lambda study, simulation: cut_cohort(recordings(simulation), study),
        recordings=recordings,
        defaults=lambda _: {"classes": offer.classes, "level": offer.level, "signal": signal},
        credit=f"{offer.credit} Read by the package {in_words(plugin.package)}.",
        public=offer.public,
        synthetic=offer.synthetic,
        notes=("The sites are virtual: this data set's subjects were divided among them.",),
    )


def _recording(name: str, subject: str, raw: mne.io.BaseRaw, offer: _Offer) -> Recording:
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(f"it gave a {type(raw).__name__}")
    spans = tuple(
        Span(float(note["onset"] - raw.first_time), float(note["duration"]), note["description"])
        for note in raw.annotations
        if note["description"] in offer.classes
    )
    if not any(span.duration for span in spans):
        raise InputError(
            f"{name} has no annotation that lasts and is named {' or '.join(offer.classes)}. "
            "Tell the data set's authors."
        )
    return Recording(name=name, subject=subject, raw=raw, spans=spans)
