"""A study: what is learned, and how. Stored studies rely on the defaults here, so they stay."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fedeeg import plugins
from models.spec import ModelSpec, Norm, Tune
from study.signal_schema import SIGNAL_DEFAULTS as SIGNAL_DEFAULTS
from study.signal_schema import Signal as Signal
from study.table import Count, Name, Names, Positive, require_distinct
from study.table import Table as Table

FORMAT = 2  # it differs from 1 only in its defaults
SHORT_HASH = 16  # digits of a study's hash that name its folders and that people compare
CLIPPED_SUMS = "clipped-sums"
FROM_SUMS = ("ridge", CLIPPED_SUMS)  # the optimizers for which sites train no weights
_SETTLED = 10  # rounds
MAX_DIAGNOSES = 12  # the sums grow with the square of the classes
_STRATEGY_KEYS = {
    "proximal_mu": "fedprox",
    "server_learning_rate": "fedadam",
    "momentum": "fedavg",
    "trim": "trimmed-mean",
}

Unit = Literal["window", "subject"]
Level = Literal["window", "subject"]
Arm = Literal["federated", "pooled", "local"]
Protocol = Literal["loso", "adaptive", "intra", "kfold", "holdout", "leave-site-out"]
Device = Literal["original", "epoc", "insight"]


def clipped_preset(name: object, level: object, alignment: object) -> str:
    """The features that the private linear model reads."""
    if name != "tangent":
        return "base-pairs" if level == "subject" else "base"
    if level == "subject":
        return "cross-spectral"
    return "relative" if alignment == "none" else "diagonal"


class Model(Table):
    name: Name
    preset: Name
    package: str | None = None  # of a plug-in, as name==version
    norm: Norm = "batch"
    start_from: str | None = None
    base: str | None = None  # its file's SHA-256
    tune: Tune = "all"
    public_base: bool = False  # under privacy, accepts a base that has seen a site's data

    @property
    def is_linear(self) -> bool:
        """Whether all that trains is one layer, on features that are computed once."""
        return self.name == "tangent" or self.tune == "head"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        # A site's people read these two, so a coordinator gets no room for words of its own.
        if not plugins.NAME.fullmatch(self.name):
            raise ValueError("model.name is one word of letters, digits, points and dashes")
        if self.package is not None and not plugins.PACKAGE.fullmatch(self.package):
            raise ValueError('model.package is a name and a version, as in "our-networks==1.2"')
        if self.base is not None and not re.fullmatch("[0-9a-f]{64}", self.base):
            raise ValueError(
                'model.base is "none" or the 64 digits of a SHA-256. Name a file as start_from'
            )
        if self.tune != "all" and not self.base:
            raise ValueError(
                f'model.tune = "{self.tune}" needs a base, and this {self.name} has none'
            )
        if self.name == "tangent" and self.base:
            raise ValueError("tangent is one layer, so it has no base to freeze")
        return self


class Training(Table):
    optimizer: Literal["adam", "sgd", "ridge", "clipped-sums"] = "adam"
    learning_rate: Positive = 1e-3
    decay: Annotated[float, Field(gt=0, le=1)] = 0.4
    decay_every: Count = 10
    weight_decay: Annotated[float, Field(ge=0, le=10_000)] = 0.0
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)] = 32
    local_epochs: Count = 1
    balance_classes: bool = True
    precision: Literal["auto", "float32"] = "auto"
    random_crop: bool = False
    time_shift: bool = False
    random_phase: bool = False
    channel_dropout: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    noise: Annotated[float, Field(ge=0, le=10)] = 0.0
    mixup: Annotated[float, Field(ge=0, le=10)] = 0.0


class Federation(Table):
    rounds: Count = 30
    strategy: Literal["fedavg", "fedprox", "fedadam", "median", "trimmed-mean"] = "fedavg"
    weighting: Literal["size", "equal"] = "size"
    proximal_mu: Positive = 0.01
    server_learning_rate: Positive = 0.01
    momentum: Annotated[float, Field(ge=0, le=0.95)] = 0.0
    trim: Annotated[float, Field(gt=0, lt=0.5)] = 0.2
    secure_aggregation: bool = False
    min_group: Annotated[int, Field(ge=2, le=128)] = 3
    average: Count = 1
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    personal: Literal["none", "norm", "head", "ditto"] = "none"
    personal_pull: Positive = 0.1
    cross_validation: Literal[0, 2, 3, 4, 5, 6, 7, 8, 9, 10] = 0  # folds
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


class Privacy(Table):
    """Epsilon and delta hold for the whole study, for the people of each site."""

    unit: Unit
    epsilon: Annotated[float, Field(ge=0.01, le=10_000)]
    delta: Annotated[float, Field(ge=1e-12, le=0.01)]
    clip: Annotated[float, Field(ge=1e-6, le=10_000)]
    sampling_rate: Annotated[float, Field(ge=1e-6, le=1)]
    steps: Count  # in a round
    learning_rate: Positive  # the root mean square of a step
    windows: Count = 128  # of one person in a step, under the unit subject
    shared_noise: bool = False
    honest_sites: Annotated[int, Field(ge=2, le=128)] | None = None  # whose shares make the noise

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shared_noise != bool(self.honest_sites):
            raise ValueError("privacy.honest_sites and privacy.shared_noise = true need each other")
        if self.shared_noise and (self.sampling_rate, self.steps) != (1, 1):
            raise ValueError(
                "shared noise needs a privacy.sampling_rate of 1, and one step a round"
            )
        return self


class Adaptation(Table):
    epochs: Count = 100
    learning_rate: Positive = 1e-4
    layers: Literal["all", "head"] = "all"
    norm: bool = False
    self_training: bool = False
    cautious: bool = False  # self-training stops early for a person whose clusters are blurred
    calibration: Literal["whole", "causal"] | Positive = "whole"  # or seconds of each class
    calibration_class: Name | None = None

    @property
    def is_unlabelled(self) -> bool:
        """Whether a new person is treated otherwise than those who trained."""
        return self.norm or self.self_training or self.calibration != "whole"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.calibration == "causal" and (self.norm or self.self_training):
            raise ValueError("adaptation.norm and self_training look ahead, so cannot be causal")
        if self.calibration_class and (isinstance(self.calibration, str) or self.self_training):
            raise ValueError(
                "adaptation.calibration_class needs calibration in seconds, and no self_training"
            )
        return self


class Simulation(Table):
    """How one machine rehearses the study. It names subjects and paths, so no site receives it."""

    dataset: Name
    data: str | None = None
    protocol: Protocol = "kfold"
    folds: Annotated[int, Field(ge=2)] | None = None
    test_subjects: Names | None = None
    arms: Annotated[list[Arm], Field(min_length=1)] = ["federated", "pooled", "local"]  # noqa: RUF012
    sites: Count | Annotated[dict[Name, Names], Field(min_length=1)] = 4
    synthetic_subjects: Annotated[int, Field(ge=2, le=5000)] | None = None
    site_sizes: Annotated[list[Positive], Field(min_length=1)] | None = None
    first_class_kept: (
        Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1)] | None
    ) = None
    devices: Annotated[list[Device], Field(min_length=1)] | None = None
    site_gains: Annotated[list[Positive], Field(min_length=1)] | None = None
    channel_gain_sd: Annotated[float, Field(ge=0, le=2)] | None = None  # of its logarithm
    patient_shares: (
        Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(min_length=1)] | None
    ) = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("simulation.arms", self.arms)
        require_distinct("simulation.test_subjects", self.test_subjects or [])
        if isinstance(self.sites, dict):
            require_distinct("simulation.sites", (s for site in self.sites.values() for s in site))
        if self.folds and self.protocol in ("loso", "intra"):
            raise ValueError(f"{self.protocol} has one fold per subject: leave out folds")
        if self.test_subjects and (self.folds or self.protocol == "kfold"):
            raise ValueError(
                "kfold, which is the default protocol, and folds choose their own test subjects. "
                "To name them, use --protocol holdout, loso, adaptive or intra without --folds"
            )
        if self.protocol == "leave-site-out" and (self.folds or self.test_subjects):
            raise ValueError("leave-site-out has one fold per site: leave out folds and subjects")
        count = self.sites if isinstance(self.sites, int) else len(self.sites)
        for key in ("site_sizes", "first_class_kept", "devices", "site_gains", "patient_shares"):
            if len(getattr(self, key) or [0] * count) != count:
                raise ValueError(f"simulation.{key} needs one entry for each of the {count} sites")
        for key in ("site_sizes", "patient_shares") if isinstance(self.sites, dict) else ():
            if getattr(self, key):
                raise ValueError(f"simulation.sites lists everyone already: leave out {key}")
        if self.synthetic_subjects and self.dataset != "synthetic":
            raise ValueError("synthetic_subjects applies to the synthetic data set only")
        return self


class Study(Table):
    format: Literal[1, 2] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    classes: Annotated[list[Name], Field(min_length=2, max_length=255)]
    level: Level = "window"  # what a label belongs to
    signal: Signal
    model: Model
    training: Training = Training()
    federation: Federation = Federation()
    privacy: Privacy | None = None
    adaptation: Adaptation = Adaptation()
    simulation: Simulation | None = None

    @property
    def spec(self) -> ModelSpec:
        return ModelSpec(
            name=self.model.name,
            preset=self.model.preset,
            norm=self.model.norm,
            channels=tuple(self.signal.channels),
            sfreq=self.signal.sfreq,
            n_times=self.signal.n_times,
            classes=tuple(self.classes),
            tune=self.model.tune,
            package=self.model.package,
        )

    @property
    def from_sums(self) -> bool:
        """Whether the coordinator solves the model from sums, in place of averaging weights."""
        return self.training.optimizer in FROM_SUMS

    @property
    def from_clipped_sums(self) -> bool:
        return self.training.optimizer == CLIPPED_SUMS

    @property
    def shares_noise(self) -> bool:
        return bool(self.privacy and self.privacy.shared_noise)

    @property
    def sends_weights(self) -> bool:
        """Under shared noise a site sends its gradient, since only the sum has all the noise."""
        return not (self.from_sums or self.shares_noise)

    def shared_json(self) -> str:
        """The study as sites receive it: without the coordinator's paths."""
        local: Any = {"simulation": True, "model": {"start_from"}}
        # Without defaults, so that a release that adds a key leaves every approval valid.
        return json.dumps(self.model_dump(exclude=local, exclude_defaults=True), sort_keys=True)

    @property
    def hash(self) -> str:
        """What a site approves. It covers all that a site receives of the study."""
        return hashlib.sha256(self.shared_json().encode()).hexdigest()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("classes", self.classes)
        if (
            self.model.name == "tangent"
            and self.signal.band != "none"
            and self.signal.band[0] >= 40
        ):
            raise ValueError("tangent reads 1 to 40 Hz, and signal.band leaves none of that")
        self._require_fitting_methods()
        self._require_fitting_level()
        if self.from_sums:
            self._require_solvable()
        if self.privacy:
            self._require_private_settings()
        protected = self.privacy or self.federation.secure_aggregation
        if protected and self.simulation and self.simulation.protocol == "intra":
            raise ValueError("intra shares nothing, so there is nothing to noise or mask")
        return self

    @property
    def calibrates(self) -> bool:
        """Whether the model or its input is fitted to a new person."""
        adaptation = self.adaptation
        return self.signal.alignment != "none" or adaptation.norm or adaptation.self_training

    @property
    def target_data(self) -> str:
        """What is used of a new person who gives no labels."""
        return "unlabelled" if self.calibrates or self.signal.clean else "none"

    @property
    def warnings(self) -> list[str]:
        """About settings that are allowed, and would spoil a study or waste its privacy."""
        unsettled = self.training.optimizer == "ridge" and self.federation.rounds < _SETTLED
        erasing = {
            f'signal.alignment = "{self.signal.alignment}"': self.signal.alignment != "none",
            "adaptation.norm": self.adaptation.norm,
        }
        by_person = self.privacy and self.privacy.unit == "subject"
        by_steps = by_person and self.level == "window" and not self.from_sums
        others = {
            f"WARNING: ridge regression needs {_SETTLED} rounds or more to settle.": unsettled,
            "This study trains by DP-SGD, the default of format 1. That of format = 2 learns more "
            "from the same epsilon.": by_steps and (self.model.name, self.format) == ("tangent", 1),
        }
        return [
            f"WARNING: {setting} makes every person alike, which erases the differences between "
            "people that a diagnosis rests on. Expect a result near chance, or leave it out."
            for setting, used in erasing.items()
            if used and self.level == "subject"
        ] + [text for text, applies in others.items() if applies]

    def _require_fitting_methods(self) -> None:
        training, adaptation, linear = self.training, self.adaptation, self.model.is_linear
        frozen = self.model.tune != "all"
        what = "a frozen base's head" if frozen else "tangent"
        in_time = training.random_crop or training.time_shift or training.random_phase
        if (linear or frozen) and (in_time or training.channel_dropout):
            raise ValueError(
                f"{what} trains on features, so of the augmentations it takes only noise and mixup"
            )
        if adaptation.norm and (linear or self.model.norm != "batch"):
            raise ValueError("adaptation.norm needs a network with batch norm")
        if linear and self.federation.personal in ("norm", "head"):
            raise ValueError(f'{what} is one layer, so federation.personal can only be "ditto"')
        if adaptation.calibration == "causal" and self.signal.alignment in ("none", "riemannian"):
            raise ValueError("a causal calibration needs euclidean or spectral alignment")
        if (
            not isinstance(adaptation.calibration, str)
            and adaptation.calibration < self.signal.window
        ):
            raise ValueError("adaptation.calibration must be at least signal.window")
        if adaptation.calibration_class not in (None, *self.classes):
            raise ValueError("adaptation.calibration_class is not one of the classes")
        protocol = self.simulation and self.simulation.protocol
        if protocol in ("adaptive", "intra") and adaptation.calibration != "whole":
            raise ValueError(
                f"{protocol} has its own calibration: leave out adaptation.calibration"
            )

    def _require_fitting_level(self) -> None:
        federation, simulation = self.federation, self.simulation
        needs_people = {
            'training.optimizer = "ridge"': self.training.optimizer == "ridge",
            "federation.cross_validation": federation.cross_validation,
            "simulation.patient_shares": simulation and simulation.patient_shares,
        }
        for setting, used in needs_people.items():
            if used and self.level != "subject":
                raise ValueError(f'{setting} needs level = "subject"')
        if federation.cross_validation and (
            self.privacy or not Federation.is_plain_mean(dict(federation))
        ):
            raise ValueError(
                "federation.cross_validation needs plain fedavg, without privacy, momentum, "
                "average, validation or personal"
            )
        if federation.harmonise != "never" and not (
            self.training.optimizer == "ridge" and federation.cross_validation
        ):
            raise ValueError(
                'federation.harmonise needs training.optimizer = "ridge" and '
                "federation.cross_validation"
            )
        if self.level == "subject" and self.model.tune == "last":
            raise ValueError('the level subject takes model.tune = "head" or "all"')
        if self.level == "subject" and len(self.classes) > MAX_DIAGNOSES:
            raise ValueError(
                f"the level subject takes {MAX_DIAGNOSES} classes at most, and there are "
                f"{len(self.classes)}. Name the ones to tell apart under classes"
            )
        if self.level == "subject" and simulation and simulation.protocol in ("adaptive", "intra"):
            raise ValueError(
                f"{simulation.protocol} trains on part of the tested person, which would give "
                "their diagnosis away. Use kfold, loso, holdout or leave-site-out"
            )

    def _require_solvable(self) -> None:
        optimizer, privacy = self.training.optimizer, self.privacy
        name = f'training.optimizer = "{optimizer}"'
        if not self.model.is_linear or (self.model.start_from and not self.model.base):
            raise ValueError(
                f"{name} is for a frozen base's head, or for tangent without model.start_from"
            )
        read = ("optimizer", "weight_decay") if optimizer == "ridge" else ("optimizer",)
        if unused := [k for k in self.training.model_dump(exclude_defaults=True) if k not in read]:
            raise ValueError(f"training.{unused[0]} has no effect with {name}")
        if not Federation.is_plain_mean(dict(self.federation)):
            raise ValueError(f"{name} takes no strategy, momentum, average, validation or personal")
        if optimizer == "ridge" and (privacy or not self.training.weight_decay):
            raise ValueError(f"{name} needs a weight_decay above 0, and has no privacy")
        if not self.from_clipped_sums:
            return
        steps = ("clip", "sampling_rate", "steps", "learning_rate")
        if not privacy or privacy.unit != "subject" or any(getattr(privacy, k) != 1 for k in steps):
            raise ValueError(f"{name} needs privacy per subject, with 1 for {', '.join(steps)}")
        if self.model.preset != (
            preset := clipped_preset(self.model.name, self.level, self.signal.alignment)
        ):
            raise ValueError(f'{name} needs model.preset = "{preset}" here')

    def _require_private_settings(self) -> None:
        if self.signal.clean and self.privacy and self.privacy.unit == "window":
            raise ValueError(
                "signal.clean judges a window by the person's others, which privacy per window "
                "does not cover. Use the unit subject, or leave it out"
            )
        if self.federation.validation or self.federation.personal != "none":
            raise ValueError("privacy cannot be combined with federation.validation or personal")
        if self.model.norm == "batch" and not self.model.is_linear:
            if not self.model.base:
                raise ValueError('batch norm mixes windows, so privacy needs model.norm = "group"')
            # A base's statistics stay as they are, but only plain gradients pass through them.
            if self.privacy and self.privacy.unit == "window":
                raise ValueError(
                    "privacy per window tunes only the head of a base with batch norm. Use the "
                    "unit subject, or tune the head"
                )
        if self.federation.weighting == "size":
            raise ValueError('privacy withholds sizes, so it needs federation.weighting = "equal"')
        if self.federation.strategy == "fedprox":
            raise ValueError("private steps have no proximal term: choose another strategy")
        if self.shares_noise and not self.federation.secure_aggregation:
            raise ValueError("shared noise needs federation.secure_aggregation")
        if self.privacy and (self.privacy.honest_sites or 0) > self.federation.min_group:
            raise ValueError(
                "privacy.honest_sites cannot be more than federation.min_group, the fewest sites "
                "in a sum"
            )
