"""A model file, opened for use."""

from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from client.learning.calibration import for_one_class
from client.learning.cohort_statistics import CohortStatistics
from fedeeg.errors import InputError
from models.file import SavedModel, load_model
from study.diagnosis.layout import n_features
from study.diagnosis.training_people import TrainingPeople
from study.model_record import Record, read_companion
from study.schema import Adaptation, Signal


@dataclass(frozen=True, kw_only=True)
class Model:
    saved: SavedModel  # whose origin includes what the file beside it adds
    signal: Signal
    adaptation: Adaptation
    cohort: CohortStatistics | None
    record: Record | None
    people: TrainingPeople | None  # if it answers for whole people

    @property
    def classes(self) -> tuple[str, ...]:
        return self.saved.spec.classes

    @property
    def is_personal(self) -> bool:
        return self.saved.whitener is not None or "personalised" in self.saved.origin

    @property
    def was_unsure(self) -> bool:
        """Of the person to whom it was fitted without labels. Saving it settles nothing."""
        about = self.saved.origin.get("personalised")
        return isinstance(about, dict) and bool(about.get("unsure"))

    def require_windows(self, use: str) -> None:
        if self.people:
            raise InputError(
                f"This model gives one diagnosis for a whole person, so {use} does not apply. "
                "Use fedeeg-site predict with the person's recordings and --out alone."
            )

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
            people=TrainingPeople.model_validate(origin["people"]) if "people" in origin else None,
            record=Record.model_validate(origin["record"]) if "record" in origin else None,
        )
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"])) or "signal"
        raise InputError(
            f"{path} has settings that this fedeeg cannot follow ({key}). Upgrade fedeeg, or copy "
            "the model again."
        ) from error
    if model.people and not model.people.fits(len(model.classes), n_features(saved.spec)):
        raise InputError(f"{path} or the .json file beside it is damaged. Copy both again.")
    if model.people or (model.cohort and not model.cohort.every_class):
        return replace(model, adaptation=for_one_class(model.adaptation))
    return model
