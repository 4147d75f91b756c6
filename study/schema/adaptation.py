"""A study's [adaptation]: how the trained model is fitted to a new person."""

from typing import Literal, Self

from pydantic import model_validator

from study.table import Count, Name, Positive, Table


class Adaptation(Table):
    #: The epochs of fine-tuning with a person's labels, in the `adaptive` protocol and in
    #: `personalise`.
    epochs: Count = 100
    #: Adam's rate in that fine-tuning. If it is 0.0001, `personalise` gives `tangent` one over its
    #: number of features.
    learning_rate: Positive = 1e-4
    #: Whether that fine-tuning changes all layers, or only the last.
    layers: Literal["all", "head"] = "all"
    #: Adaptive batch norm: the layers' statistics become the new person's.
    norm: bool = False
    #: The last layer becomes the person's own class means, as the model guesses them in five
    #: passes. It is left out if most training people lack a class.
    self_training: bool = False
    #: Self-training stops after one pass for a person who is marked unsure and whose clusters are
    #: also blurred.
    cautious: bool = False
    #: The unlabelled signal that fits the model to a person. `"whole"` is all of their windows, the
    #: scored ones too. A number is the first seconds of each class, and only later windows are
    #: scored. `"causal"` aligns each window by itself and those before it, with the recordings in
    #: order of name.
    calibration: Literal["whole", "causal"] | Positive = "whole"
    #: Takes those seconds from this class alone, as a calibration at rest would.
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
