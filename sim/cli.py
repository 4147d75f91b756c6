"""The command line. Heavy imports wait until a command runs, so that `--help` is quick."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from models.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


def _option(metavar: str, help: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False, **limits)


Out = Annotated[Path | None, _option("DIR", "Folder for the results. Default: one under runs/.")]


@app.callback(invoke_without_command=True)
def demonstration(context: typer.Context, out: Out = None) -> None:
    """Train one EEG model across virtual sites.

    Without a command: a short offline demonstration on synthetic data.
    """
    if context.invoked_subcommand:
        context.obj = out  # `--out DIR run` means what `run --out DIR` does
        return
    with _plain_errors():
        from sim.studies import DEMONSTRATION

        _simulate(None, DEMONSTRATION, out or Path("runs/demo"))
        typer.echo("Next, on real EEG: python -m sim run --dataset eegmat --protocol loso")


@app.command()
def run(
    context: typer.Context,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    dataset: Annotated[str | None, _option("NAME", "eegmat, bonn or synthetic.")] = None,
    data: Annotated[Path | None, _option("DIR", "Its files. Default: download them.")] = None,
    model: Annotated[
        str | None, _option("NAME", "cnn3d, camnn, secnn-lstm or tangent (default).")
    ] = None,
    start_from: Annotated[Path | None, _option("FILE", "A saved model to fine-tune.")] = None,
    protocol: Annotated[
        str | None, _option("NAME", "loso, adaptive, intra, kfold (default) or holdout.")
    ] = None,
    folds: Annotated[int | None, _option("K", "Groups of test subjects. Default: 5.")] = None,
    test_subjects: Annotated[str | None, _option("A,B", "Test on these subjects only.")] = None,
    arms: Annotated[str | None, _option("A,B", "Default: federated,pooled,local.")] = None,
    sites: Annotated[int | None, _option("N", "Virtual sites. Default: 4.")] = None,
    rounds: Annotated[int | None, _option("N", "Default: the model's own.")] = None,
    seed: Annotated[int | None, _option("N", "Decides sites, folds and training.")] = None,
    out: Out = None,
    device: Annotated[Device, typer.Option(help="Where to train.")] = Device.auto,
    jobs: Annotated[
        int | None, _option("N", "Folds at once. Default: one per core, up to 8.", min=1)
    ] = None,
) -> None:
    """Run a study, from a file, from options, or both. Options override the file.

    Run the same command again to continue an interrupted study.
    """
    with _plain_errors():
        from study.file import absolute

        flags = {
            "seed": seed,
            "model": {"name": model, "start_from": start_from and absolute(start_from)},
            "federation": {"rounds": rounds},
            "simulation": {
                "dataset": dataset,
                "data": data and absolute(data),
                "protocol": protocol,
                "folds": folds,
                "test_subjects": _listed(test_subjects),
                "arms": _listed(arms),
                "sites": sites,
            },
        }
        _simulate(study, _given(flags), out or context.obj, device=device, jobs=jobs)


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {k: _given(v) if isinstance(v, dict) else v for k, v in flags.items() if v is not None}


def _simulate(
    path: Path | None,
    flags: dict[str, Any],
    out: Path | None,
    *,
    device: Device = Device.auto,
    jobs: int | None = None,
) -> None:
    from sim.studies import default_folder, load_study

    study = load_study(path, flags)
    from sim.run import run_study
    from sim.summary import print_summary

    if isinstance(sys.stdout, io.TextIOWrapper):  # a log in a legacy code page must not end a run
        sys.stdout.reconfigure(errors="replace")
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    out = out or default_folder(study)
    results = run_study(study, out, device=device.value, jobs=jobs, console=console)
    print_summary(console, results, out)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from error
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        remedy = "Check the path, its permissions and the free space."
        typer.echo(f"Error: {place}{error.strerror or error}. {remedy}", err=True)
        raise typer.Exit(2) from error
    except KeyboardInterrupt as error:
        typer.echo("Interrupted. Finished folds are kept: run the same command again.", err=True)
        raise typer.Exit(130) from error
