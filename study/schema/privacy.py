"""A study's [privacy]: its guarantee, and the steps of DP-SGD."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from study.table import Count, Positive, Table

Unit = Literal["window", "subject"]


class Privacy(Table):
    """Epsilon and delta hold for the whole study, for the people of each site."""

    #: What is protected: all of one person's recordings at a site, or one window. A person has many
    #: windows, so `window` does not protect a person.
    unit: Unit
    #: The limit on what the whole study reveals of one unit. Smaller is more private.
    epsilon: Annotated[float, Field(ge=0.01, le=10_000)]
    #: The chance that the limit fails.
    delta: Annotated[float, Field(ge=1e-12, le=0.01)]
    #: For DP-SGD, the bound on one unit's gradient.
    clip: Annotated[float, Field(ge=1e-6, le=10_000)]
    #: For DP-SGD, the chance that a unit is in a step.
    sampling_rate: Annotated[float, Field(ge=1e-6, le=1)]
    #: For DP-SGD, the number of steps in a round.
    steps: Count
    #: For DP-SGD, the root mean square of a step.
    learning_rate: Positive
    #: For DP-SGD with the unit `subject`, the most windows of one person in a step.
    windows: Count = 128
    #: Each site adds only a share of the noise. It switches masking on.
    shared_noise: bool = False
    #: How many sites' shares make up the whole noise. It defaults to `federation.min_group` and
    #: cannot be more. Lower it to allow for sites that collude.
    honest_sites: Annotated[int, Field(ge=2, le=128)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shared_noise != bool(self.honest_sites):
            raise ValueError("privacy.honest_sites and privacy.shared_noise = true need each other")
        if self.shared_noise and (self.sampling_rate, self.steps) != (1, 1):
            raise ValueError(
                "shared noise needs a privacy.sampling_rate of 1, and one step a round"
            )
        return self
