"""What a saved model keeps of the people who trained it, in order to judge a new one."""

from typing import Self

from pydantic import BaseModel, ConfigDict

from models.weights import Weights


class TrainingPeople(BaseModel):
    """It names nobody. The defaults stand for a private model, which may keep nothing."""

    model_config = ConfigDict(allow_inf_nan=False)

    calibrated: bool = False
    count: int = 0
    centre: list[float] = []  # their features' mean and standard deviation
    spread: list[float] = []
    class_logits: list[list[float]] | None = None  # if harmonised: each class's mean logits
    # What one site adds for itself, in the file beside the model.
    site: str | None = None
    matrix: list[list[float]] | None = None
    offset: list[float] | None = None

    @property
    def harmonised(self) -> bool:
        return self.class_logits is not None

    def fits(self, n_classes: int, n_features: int) -> bool:
        squares = [rows for rows in (self.class_logits, self.matrix) if rows is not None]
        rows = [
            *squares,
            *(row for square in squares for row in square),
            self.offset or range(n_classes),
        ]
        described = {len(self.centre), len(self.spread)} == {n_features if self.count else 0}
        return described and all(len(row) == n_classes for row in rows)

    @classmethod
    def of(cls, state: Weights) -> Self:
        if "matrix" not in state:
            return cls()
        return cls(
            calibrated=bool(state["matrix"].any()),
            count=int(state["people"].sum().round()),
            centre=state["centre"].numpy().round(5).tolist(),
            spread=state["spread"].numpy().round(5).tolist(),
            class_logits=state["class_logits"].tolist() if state["harmonised"] else None,
        )
