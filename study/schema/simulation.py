"""A study's [simulation]: its data, virtual sites, folds and arms."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from study.table import Count, Name, Names, Positive, Table, require_distinct

Arm = Literal["federated", "pooled", "local"]
Protocol = Literal["loso", "adaptive", "intra", "kfold", "holdout", "leave-site-out"]
Device = Literal["original", "epoc", "insight"]


class Simulation(Table):
    """How one machine rehearses the study. It names subjects and paths, so no site receives it."""

    #: A data set's name, or `folder` for your own sites. With commas between several names, each
    #: data set is a site.
    dataset: Name
    #: The data set's folder. Without it, `eegmat` and `eegmmidb` are downloaded.
    data: str | None = None
    #: How people are split into those who train and those who are tested.
    protocol: Protocol = "kfold"
    #: The number of groups of test people. It is 5 for `kfold` and `holdout`. With `adaptive`, it
    #: trains one model for each group in place of one for each person.
    folds: Annotated[int, Field(ge=2)] | None = None
    #: Tests only these people. It replaces `folds`, and does not go with `kfold`.
    test_subjects: Names | None = None
    #: The ways of training that are compared. `intra` has only `federated` by default.
    arms: Annotated[list[Arm], Field(min_length=1)] = ["federated", "pooled", "local"]  # noqa: RUF012
    #: The number of virtual sites, or everyone by site, as in `{north = ["Subject00"], south =
    #: ["Subject01"]}`.
    sites: Count | Annotated[dict[Name, Names], Field(min_length=1)] = 4
    #: The size of the synthetic cohort, which is otherwise 24.
    synthetic_subjects: Annotated[int, Field(ge=2, le=5000)] | None = None
    #: Each site's relative number of people, as in `[4, 2, 1, 1]`.
    site_sizes: Annotated[list[Positive], Field(min_length=1)] | None = None
    #: The share of the first class that each site trains on. Alignment and tests still see all of
    #: it.
    first_class_kept: (
        Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=1)] | None
    ) = None
    #: Each site's emulated Emotiv headset, for `eegmat`. It has its own electrodes, by spherical
    #: splines where the data lacks them, a 43 Hz low-pass, 128 Hz and steps of 0.51 µV. Its noise,
    #: 1.5 µV for `epoc` and 3 µV for `insight`, is our assumption. The study's channels must suit
    #: every device.
    devices: Annotated[list[Device], Field(min_length=1)] | None = None
    #: Each site's emulated overall gain, as in `[0.5, 1.0, 2.0, 4.0]`.
    site_gains: Annotated[list[Positive], Field(min_length=1)] | None = None
    #: The standard deviation of the logarithm of each site's emulated gain on each channel.
    channel_gain_sd: Annotated[float, Field(ge=0, le=2)] | None = None
    #: Each site's share of people outside the first class. Everyone gets a site, so the shares are
    #: met only as far as the cohort allows.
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
