"""The options that several commands take, declared once."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedeeg.terminal import Device, listed, option, plain_console

if TYPE_CHECKING:
    from study.schema import Study

INTERRUPTED = "Interrupted. Finished folds are kept: run the same command again."

StudyFile = Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")]
Out = Annotated[Path | None, option("DIR", "Folder for the results. Default: one under runs/.")]
Where = Annotated[Device, typer.Option(help="Where to train.", case_sensitive=False)]
Jobs = Annotated[int | None, option("N", "Folds at once. Default: one per core, up to 8.", min=1)]
_DATASETS = (
    "eegmat, sam40, moscow, adhd, guinea-bissau, bonn, eegmmidb, shin-dsr, synthetic, folder "
    "or a plug-in's. With A,B each data set is a site."
)
_MODELS = (
    "cnn3d, camnn, secnn-lstm, attention-rnn, tangent, a baseline such as eegnet, or a plug-in's. "
    "Default: the recommended recipe."
)
_PROTOCOLS = "kfold (default), loso, holdout, leave-site-out, adaptive or intra."
_SHARED: dict[str, Any] = {
    "dataset": Annotated[str | None, option("NAME", _DATASETS)],
    "data": Annotated[Path | None, option("DIR", "Its files. Default: download them.")],
    "model": Annotated[str | None, option("NAME", _MODELS)],
    "tune": Annotated[str | None, option("PART", "Of a base: head (default), last or all.")],
    "from_scratch": Annotated[
        bool | None, typer.Option("--from-scratch", help="Train a network without a base.")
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
    "folds": Annotated[int | None, option("K", "Groups of test subjects. Default: 5.")],
    "sites": Annotated[int | None, option("N", "Virtual sites. Default: 4.")],
    "rounds": Annotated[int | None, option("N", "Default: the model's own.")],
    "seed": Annotated[int | None, option("N", "Decides sites, folds and training.")],
    "epsilon": Annotated[float | None, option("E", "Differential privacy, for the whole study.")],
    "delta": Annotated[float | None, option("D", "Its delta. Default: 0.00001.")],
    "privacy_unit": Annotated[str | None, option("UNIT", "window, or subject (default).")],
    "shared_noise": Annotated[
        bool | None,
        typer.Option(
            "--shared-noise/--no-shared-noise",
            help="Each site adds only its share of the noise, under masking.",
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
