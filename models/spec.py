"""Everything that decides a network's shape."""

from dataclasses import dataclass
from typing import Literal

Norm = Literal["batch", "group"]
Tune = Literal["all", "last", "head"]  # what trains. The rest is a frozen base


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    name: str
    preset: str
    norm: Norm = "batch"
    channels: tuple[str, ...]
    sfreq: float
    n_times: int
    classes: tuple[str, ...]
    tune: Tune = "all"
    package: str | None = None  # of a plug-in, as name==version

    @property
    def n_chans(self) -> int:
        return len(self.channels)

    @property
    def n_outputs(self) -> int:
        return len(self.classes)
