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
    #: The version of this format.
    format: Literal[1] = 1
    #: The site refuses to train on fewer people, and holds back smaller groups from a query or an
    #: unmasked patient study. A private study counts everyone who is not held out, so fewer may
    #: really train. For clinical data, 10 is a cautious start.
    min_subjects: Annotated[int, Field(ge=1)] = 3
    #: The share of people kept out of training to judge the result, as far as `min_subjects`
    #: allows. Whoever has trained a study is never held out later. A private study draws each
    #: person's role at random, so there the share is only approximate.
    held_out: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    #: Tells the coordinator the number of those people and the mean and spread of their accuracy,
    #: if there are at least two. The site then also adds to a study's validation, and for patients
    #: sends counts of right and wrong answers and a histogram. Ridge regression needs sums of
    #: scores to train, so those leave in any case.
    share_scores: bool = True
    #: Refuses studies without differential privacy.
    require_dp: bool = False
    #: Refuses those too, and studies that protect the other unit.
    unit: Unit | None = None
    #: The cap on the sum of all studies' epsilons, for ever. It needs `unit`. An approved study
    #: reserves its whole cost, and one that would pass the cap is refused. With shared noise it
    #: caps `epsilon`, and not `epsilon_alone`.
    max_epsilon: Annotated[float, Field(gt=0)] | None = None
    #: The same for delta. It needs `max_epsilon`.
    max_delta: Annotated[float, Field(gt=0, lt=1)] = 0.01
    #: Refuses studies without masking.
    require_secure_aggregation: bool = False
    #: Refuses masked studies that allow a sum over fewer sites.
    min_group: Annotated[int, Field(ge=2)] = 3
    #: How many other sites in any sum you count on to add their share of the noise. Shared noise is
    #: refused unless this is at least the study's `honest_sites` less one.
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
