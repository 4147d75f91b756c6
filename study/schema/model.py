"""A study's [model]: which network, what it starts from, and which part of it trains."""

import re
from typing import Self

from pydantic import model_validator

from fedeeg import plugins
from models.spec import Norm, Tune
from study.table import Name, Table


def clipped_preset(name: object, level: object, alignment: object) -> str:
    """The features that the private linear model reads."""
    if name != "tangent":
        return "base-pairs" if level == "subject" else "base"
    if level == "subject":
        return "cross-spectral"
    return "relative" if alignment == "none" else "diagonal"


class Model(Table):
    #: The model. Without a name, a study gets the recommended recipe.
    name: Name
    #: A variant of the model, such as its size or its features.
    preset: Name
    #: The package and version of a plug-in's network, as in `"our-lab==1.0"`. It is filled in from
    #: what is installed.
    package: str | None = None
    #: The kind of normalisation layer. A private network that trains from scratch needs `group`.
    norm: Norm = "batch"
    #: A base or a saved model to fine-tune. The study takes its architecture and `[signal]`, and
    #: may change only `step`. With other classes, the last layer starts afresh.
    start_from: str | None = None
    #: The SHA-256 of the file that the study starts from, or `"none"` to train from scratch.
    #: `cnn3d`, `camnn` and `secnn-lstm` have a default base.
    base: str | None = None
    #: Which part trains: the last layer (`head`), all but the first layers (`last`), or everything.
    #: Patient studies cannot use `last`.
    tune: Tune = "all"
    #: Lets a private study start from a base that has seen a site's recordings, which its privacy
    #: does not cover.
    public_base: bool = False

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
