"""The options that several commands take, declared once."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedeeg.terminal import Device, Where, listed, option, plain_console

if TYPE_CHECKING:
    from study.schema import Study

INTERRUPTED = "Interrupted. Finished folds are kept: run the same command again."

StudyFile = Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")]
Out = Annotated[Path | None, option("DIR", "The folder for the results. Default: one under runs/.")]
Jobs = Annotated[
    int | None,
    option(
        "N",
        "How many folds train at once. Each takes one thread and about 0.5 GB. Default: "
        "one for each core, up to 8, or one for each GPU.",
        min=1,
    ),
]
_DATASETS = (
    "The data set: eegmat, sam40, moscow, adhd, guinea-bissau, bonn, eegmmidb, shin-dsr, "
    "synthetic, a plug-in's, or folder for your own sites. With A,B each data set is a site, and "
    "--data holds a folder for each."
)
_MODELS = (
    "The model: cnn3d, camnn, secnn-lstm, attention-rnn, tangent, a baseline such as eegnet, or a "
    "plug-in's. Default: the recommended recipe."
)
_PROTOCOLS = (
    "How people are split: kfold (default), loso, holdout, leave-site-out, adaptive or intra. Only "
    "holdout saves a model."
)
_SHARED: dict[str, Any] = {
    "dataset": Annotated[str | None, option("NAME", _DATASETS)],
    "data": Annotated[
        Path | None,
        option("DIR", "The data set's folder. Without it, eegmat and eegmmidb are downloaded."),
    ],
    "model": Annotated[str | None, option("NAME", _MODELS)],
    "tune": Annotated[
        str | None, option("PART", "Which part of a base trains: head (default), last or all.")
    ],
    "from_scratch": Annotated[
        bool | None,
        typer.Option(
            "--from-scratch", help="Train a network from random weights, without its base."
        ),
    ],
    "clean": Annotated[
        bool | None,
        typer.Option(
            "--clean/--no-clean",
            help="Remove noisy channels, gross artefacts and mains hum.",
            show_default=False,
        ),
    ],
    "protocol": Annotated[str | None, option("NAME", _PROTOCOLS)],
    "folds": Annotated[
        int | None, option("K", "The number of groups of test subjects. Default: 5.")
    ],
    "sites": Annotated[int | None, option("N", "The number of virtual sites. Default: 4.")],
    "rounds": Annotated[
        int | None, option("N", "The number of rounds. Default: what suits the model.")
    ],
    "seed": Annotated[
        int | None, option("N", "Decides the sites, the folds and the training. Default: 0.")
    ],
    "epsilon": Annotated[
        float | None,
        option("E", "Train with differential privacy, at this epsilon for the whole study."),
    ],
    "delta": Annotated[
        float | None, option("D", "The chance that epsilon's limit fails. Default: 0.00001.")
    ],
    "privacy_unit": Annotated[
        str | None, option("UNIT", "What privacy protects: each subject (default) or each window.")
    ],
    "shared_noise": Annotated[
        bool | None,
        typer.Option(
            "--shared-noise/--no-shared-noise",
            help="Each site adds only its share of the noise. This switches masking on.",
            show_default=False,
        ),
    ],
    "out": Out,
    "device": Where,
    "jobs": Jobs,
}
_CHOICES = ("dataset", "model", "tune", "protocol", "privacy_unit", "arms")
PRIVACY = ("epsilon", "delta", "privacy_unit", "shared_noise")


@dataclass(frozen=True)
class Given:
    """All the options of a command, by name."""

    options: dict[str, Any]

    def study(self, path: Path | None, *, private: bool = True, **more: Any) -> "Study":
        from sim.studies import flags_of, load_study

        options = self.options | more
        for name in _CHOICES:  # defaults are looked up by them before the study is validated
            options[name] = options.get(name) and options[name].lower()
        for name in ("arms", "test_subjects"):
            options[name] = None if options.get(name) is None else listed(options[name])
        return load_study(path, flags_of(options) | ({} if private else {"privacy": None}))

    def out(self, study: "Study", kind: str | None = None) -> Path:
        from sim.studies import default_folder

        return self.options["out"] or default_folder(study, kind)

    @property
    def execution(self) -> dict[str, Any]:
        device, jobs = self.options["device"].value, self.options["jobs"]
        return {"device": device, "jobs": jobs, "console": plain_console()}


def shared_options(
    without: Collection[str] = (),
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds them to a command, less those named. Its first parameter becomes their `Given`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        _, *own = inspect.signature(command).parameters.values()

        @wraps(command)
        def with_options(context: typer.Context, **options: Any) -> None:
            given = Given(options | {"out": options["out"] or context.obj})
            command(given, **{one.name: options[one.name] for one in own})

        kind, defaults = inspect.Parameter.KEYWORD_ONLY, {"device": Device.auto}
        added = [
            inspect.Parameter(name, kind, default=defaults.get(name), annotation=annotation)
            for name, annotation in _SHARED.items()
            if name not in without
        ]
        added.append(inspect.Parameter("context", kind, annotation=typer.Context))
        with_options.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        return with_options

    return decorate
