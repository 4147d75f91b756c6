"""policy.toml: the site's own terms. No study and no coordinator can change them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from client.learning.limits import Limits
from study.schema import Table, Unit

DRAFT = """\
# This site's own terms. No coordinator can change them. An edit applies at once.
format = 1

# Refuse a study that would train on fewer people.
min_subjects = 3

# The share of people kept out of training, to compare the shared model with your own.
held_out = 0.2

# Tell the coordinator the mean accuracy on those people, if there are at least two.
share_scores = true

# Refuse studies without differential privacy, or of another unit ("subject" or "window").
require_dp = false
# unit = "subject"

# A lifetime cap on the sum over all studies. It needs a unit, and implies require_dp.
# max_epsilon = 10.0
# max_delta = 0.01

# Refuse studies in which this site's update is not masked.
require_secure_aggregation = false

# Under secure aggregation, never be part of a sum over fewer sites.
min_group = 3

# To allow shared noise: how many other sites in any sum you count on to add their share.
honest_partners = 0
"""


class Policy(Table):
    format: Literal[1] = 1
    min_subjects: Annotated[int, Field(ge=1)] = 3
    held_out: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    share_scores: bool = True
    require_dp: bool = False
    unit: Unit | None = None
    max_epsilon: Annotated[float, Field(gt=0)] | None = None
    max_delta: Annotated[float, Field(gt=0, lt=1)] = 0.01
    require_secure_aggregation: bool = False
    min_group: Annotated[int, Field(ge=2)] = 3
    honest_partners: Annotated[int, Field(ge=0)] = 0

    @property
    def needs_privacy(self) -> bool:
        return self.require_dp or self.unit is not None

    @property
    def limits(self) -> Limits:
        return Limits(self.min_subjects, self.share_scores)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_epsilon and not self.unit:
            raise ValueError('max_epsilon needs unit = "subject" or "window"')
        if "max_delta" in self.model_fields_set and not self.max_epsilon:
            raise ValueError("max_delta needs max_epsilon")
        return self
