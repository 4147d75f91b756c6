"""A study's [signal]: how a recording becomes windows. A saved model keeps it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from models.montage import electrode_key
from study.table import Names, Positive, Table, require_distinct

_MAX_OVERLAP = 20  # windows that share one sample; more would only fill memory with near copies
# All that [signal] needs but its channels.
SIGNAL_DEFAULTS = {
    "sfreq": 128.0,
    "band": [0.5, 40.0],
    "reference": "average",
    "window": 2.0,
    "step": 1.0,
    "alignment": "euclidean",
}


class Signal(Table):
    #: Up to 512 electrodes, in any letter case. T3, T4, T5 and T6 mean T7, T8, P7 and P8.
    channels: Names
    #: The rate in Hz to which every recording is resampled.
    sfreq: Annotated[float, Field(ge=1, le=2000)]
    #: The band-pass filter's low and high edge in Hz. It is a fourth-order Butterworth filter, run
    #: forwards and backwards over each labelled stretch apart.
    band: Annotated[list[Positive], Field(min_length=2, max_length=2)] | Literal["none"]
    #: `average` subtracts the mean of `channels`. Use it if the sites' devices differ, because each
    #: has a reference of its own.
    reference: Literal["average", "none"]
    #: A window's length in seconds.
    window: Positive
    #: The seconds from one window's start to the next. It is at least a twentieth of `window`.
    step: Positive
    #: Whitens each person's windows by their own mean covariance, without labels. `riemannian`
    #: takes the Riemannian mean. `spectral` whitens each frequency band apart, as `tangent` always
    #: does.
    alignment: Literal["euclidean", "riemannian", "spectral", "none"]
    #: The share of `channels` that a recording may lack or have dead. Those are interpolated.
    max_interpolated: Annotated[float, Field(ge=0, le=0.5)] = 0.25
    #: Interpolates noisy channels, drops windows with gross artefacts, and removes mains hum.
    clean: bool = False

    @property
    def n_times(self) -> int:
        return round(self.window * self.sfreq)

    @property
    def n_step(self) -> int:
        return round(self.step * self.sfreq)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct("signal.channels", map(electrode_key, self.channels))
        if self.band != "none" and not self.band[0] < self.band[1] < self.sfreq / 2:
            raise ValueError(
                f"signal.band must rise, and end below half of signal.sfreq ({self.sfreq / 2:g} Hz)"
            )
        if self.reference == "average" and len(self.channels) < 2:
            raise ValueError('an average reference erases a lone channel: set reference = "none"')
        if self.n_times < 2:
            raise ValueError("signal.window, in seconds, must hold at least two samples")
        if self.n_step < max(self.n_times // _MAX_OVERLAP, 1):
            raise ValueError(
                f"signal.step must be at least one sample and 1/{_MAX_OVERLAP} of signal.window"
            )
        return self
