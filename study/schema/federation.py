"""A study's [federation]: how the sites' updates become one model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from study.table import Count, Positive, Table

_STRATEGY_KEYS = {
    "proximal_mu": "fedprox",
    "server_learning_rate": "fedadam",
    "momentum": "fedavg",
    "trim": "trimmed-mean",
}


class Federation(Table):
    #: How often each site sends an update. Ridge regression needs at least 10 rounds to settle.
    #: Shared noise triples a private task's rounds, and DP-SGD has 10, or 20 for a network.
    rounds: Count = 30
    #: How the coordinator combines the updates. `median` and `trimmed-mean` resist faulty sites and
    #: count every site equally, but cannot be masked.
    strategy: Literal["fedavg", "fedprox", "fedadam", "median", "trimmed-mean"] = "fedavg"
    #: Whether a site counts by its number of windows, or as much as any other. Private studies
    #: always use `equal`.
    weighting: Literal["size", "equal"] = "size"
    #: How strongly `fedprox` pulls a site's weights towards the shared ones.
    proximal_mu: Positive = 0.01
    #: The size of `fedadam`'s step.
    server_learning_rate: Positive = 0.01
    #: Nesterov momentum on `fedavg`'s step, which helps a federation keep up with pooled training.
    #: Batch norm lags behind until the rate has decayed, so early rounds score badly.
    momentum: Annotated[float, Field(ge=0, le=0.95)] = 0.0
    #: The share of sites that `trimmed-mean` cuts from each end. From three sites up, it cuts at
    #: least one.
    trim: Annotated[float, Field(gt=0, lt=0.5)] = 0.2
    #: Masks each site's update, so that the coordinator sees only their sum.
    secure_aggregation: bool = False
    #: The fewest sites in a masked sum. A simulation of two sites uses 2, and one with shared noise
    #: a majority of its sites.
    min_group: Annotated[int, Field(ge=2, le=128)] = 3
    #: The study ends with the mean of the weights of this many last rounds.
    average: Count = 1
    #: Each site sets aside this share of its people, and at least two, and the study ends with the
    #: round that did best on them. It cannot be combined with `average`, `personal`, masking or
    #: privacy.
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    #: Each site keeps weights of its own: its normalisation layers (FedBN), its last layer, or with
    #: `ditto` a second whole model, which doubles the training time. A real site saves them as
    #: `personal.safetensors`. The layers are still sent and averaged, so that a new site has a
    #: model too. It cannot be combined with privacy.
    personal: Literal["none", "norm", "head", "ditto"] = "none"
    #: How strongly `ditto` pulls a site's own model towards the shared one.
    personal_pull: Positive = 0.1
    #: In a patient study, the number of folds of training people that calibrate the probabilities,
    #: or 0 for none. It needs plain `fedavg` without privacy. A network trains once more for each
    #: fold.
    cross_validation: Literal[0, 2, 3, 4, 5, 6, 7, 8, 9, 10] = 0
    #: In a patient study with `ridge`, gives each site an intercept of its own. `auto` does so if
    #: the sites explain the features beyond what the classes do, which means a mean F statistic
    #: above 2.
    harmonise: Literal["never", "auto", "always"] = "never"

    @classmethod
    def is_plain_mean(cls, table: Mapping[str, Any]) -> bool:
        """Whether these keys make a round's model the mean of the sites', and nothing more."""
        keys = ("strategy", "momentum", "average", "validation", "personal")
        return all(table[key] == cls.model_fields[key].default for key in keys if key in table)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, strategy in _STRATEGY_KEYS.items():
            if (
                self.strategy != strategy
                and getattr(self, key) != Federation.model_fields[key].default
            ):
                raise ValueError(f'federation.{key} has no effect without strategy = "{strategy}"')
        if self.secure_aggregation and self.strategy in ("median", "trimmed-mean"):
            raise ValueError(f"{self.strategy} needs each site's update, and masking hides them")
        if self.validation and (
            self.average > 1 or self.secure_aggregation or self.personal != "none"
        ):
            raise ValueError(
                "federation.validation cannot be combined with average, personal or masking"
            )
        return self
