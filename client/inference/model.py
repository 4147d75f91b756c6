"""A model file, opened for use."""

from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from client.learning.calibration import for_one_class
from client.learning.cohort_statistics import CohortStatistics
from fedeeg.errors import InputError
from models.file import SavedModel, load_model
from study.model_record import Record, read_companion
from study.schema import Adaptation, Signal


@dataclass(frozen=True, kw_only=True)
class Model:
    saved: SavedModel  # whose origin includes what the file beside it adds
    signal: Signal
    adaptation: Adaptation
    cohort: CohortStatistics | None
    record: Record | None

    @property
    def classes(self) -> tuple[str, ...]:
        return self.saved.spec.classes

    @property
    def is_personal(self) -> bool:
        return self.saved.whitener is not None or "personalised" in self.saved.origin

    @property
    def aligns(self) -> bool:
        return self.signal.alignment != "none"


def open_model(path: Path) -> Model:
    saved = load_model(path)
    origin = saved.origin | read_companion(path)
    try:
        model = Model(
            saved=replace(saved, origin=origin),
            signal=Signal.model_validate(saved.preprocessing),
            adaptation=Adaptation.model_validate(origin.get("adaptation", {})),
            cohort=CohortStatistics.model_validate(origin["cohort"])
            if "cohort" in origin
            else None,
            record=Record.model_validate(origin["record"]) if "record" in origin else None,
        )
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"])) or "signal"
        raise InputError(
            f"{path} has settings that this fedeeg cannot follow ({key}). Upgrade fedeeg, or copy "
            "the model again."
        ) from error
    if model.cohort and not model.cohort.every_class:
        return replace(model, adaptation=for_one_class(model.adaptation))
    return model
