"""A study: what is learned, and how. Stored studies rely on the defaults here, so they stay."""

import hashlib
import json
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from models.spec import ModelSpec
from study.schema.adaptation import Adaptation as Adaptation
from study.schema.federation import Federation as Federation
from study.schema.model import Model as Model
from study.schema.model import clipped_preset as clipped_preset
from study.schema.privacy import Privacy as Privacy
from study.schema.privacy import Unit as Unit
from study.schema.signal import SIGNAL_DEFAULTS as SIGNAL_DEFAULTS
from study.schema.signal import Signal as Signal
from study.schema.simulation import Arm as Arm
from study.schema.simulation import Device as Device
from study.schema.simulation import Protocol as Protocol
from study.schema.simulation import Simulation as Simulation
from study.schema.training import Training as Training
from study.table import Name, require_distinct
from study.table import Table as Table

FORMAT = 2  # it differs from 1 only in its defaults
SHORT_HASH = 16  # digits of a study's hash that name its folders and that people compare
CLIPPED_SUMS = "clipped-sums"
FROM_SUMS = ("ridge", CLIPPED_SUMS)  # the optimizers for which sites train no weights
_SETTLED = 10  # rounds
MAX_DIAGNOSES = 12  # the sums grow with the square of the classes

Level = Literal["window", "subject"]


class Study(Table):
    #: The version of this format. Write 2 in a new study. A file with 1, or without the key, keeps
    #: the first release's defaults: networks train from scratch, self-training is not cautious, and
    #: a private study of a task uses DP-SGD.
    format: Literal[1, 2] = 1
    #: Decides the sites, the folds, the first weights and the batches.
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    #: What the model tells apart. Recordings of other classes are left out. Name the controls
    #: first, since sensitivity is about the second class. A patient study has at most 12.
    classes: Annotated[list[Name], Field(min_length=2, max_length=255)]
    #: `subject` if the label belongs to the person, as a diagnosis does. A study for real sites
    #: must state that. A simulation infers it from a patient list or, without a study file, from
    #: everyone having one class.
    level: Level = "window"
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
            raise ValueError('a patient study takes model.tune = "head" or "all"')
        if self.level == "subject" and len(self.classes) > MAX_DIAGNOSES:
            raise ValueError(
                f"a patient study takes {MAX_DIAGNOSES} classes at most, and there are "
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
        # A plug-in's network is judged by what it does, in models/own/privacy.py.
        if self.model.norm == "batch" and not (self.model.is_linear or self.model.package):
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
