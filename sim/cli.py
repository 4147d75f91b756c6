"""The command line. Heavy imports wait until a command runs, so that `--help` is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from study.terminal import Device, command_line, option, plain_console, plain_errors

_INTERRUPTED = "Interrupted. Finished folds are kept: run the same command again."

app = command_line()


class Runtime(StrEnum):
    inprocess = "inprocess"
    deployed = "deployed"


Out = Annotated[Path | None, option("DIR", "Folder for the results. Default: one under runs/.")]


@app.callback(invoke_without_command=True)
def demonstration(context: typer.Context, out: Out = None) -> None:
    """Train one EEG model across virtual sites.

    Without a command: a short offline demonstration on synthetic data.
    """
    if context.invoked_subcommand:
        context.obj = out  # `--out DIR run` means what `run --out DIR` does
        return
    with plain_errors(_INTERRUPTED):
        from sim.studies import DEMONSTRATION

        _simulate(None, DEMONSTRATION, out or Path("runs/demo"))
        typer.echo("Next, on real EEG: python -m sim run --dataset eegmat --protocol loso")


@app.command()
def run(
    context: typer.Context,
    study: Annotated[Path | None, typer.Argument(metavar="[STUDY.toml]")] = None,
    dataset: Annotated[str | None, option("NAME", "eegmat, bonn, synthetic or folder.")] = None,
    data: Annotated[Path | None, option("DIR", "Its files. Default: download them.")] = None,
    model: Annotated[
        str | None, option("NAME", "cnn3d, camnn, secnn-lstm or tangent (default).")
    ] = None,
    start_from: Annotated[Path | None, option("FILE", "A saved model to fine-tune.")] = None,
    protocol: Annotated[
        str | None, option("NAME", "loso, adaptive, intra, kfold (default) or holdout.")
    ] = None,
    folds: Annotated[int | None, option("K", "Groups of test subjects. Default: 5.")] = None,
    test_subjects: Annotated[str | None, option("A,B", "Test on these subjects only.")] = None,
    arms: Annotated[str | None, option("A,B", "Default: federated,pooled,local.")] = None,
    sites: Annotated[int | None, option("N", "Virtual sites. Default: 4.")] = None,
    rounds: Annotated[int | None, option("N", "Default: the model's own.")] = None,
    seed: Annotated[int | None, option("N", "Decides sites, folds and training.")] = None,
    out: Out = None,
    runtime: Annotated[
        Runtime, typer.Option(help="deployed: real processes and TLS, on loopback.")
    ] = Runtime.inprocess,
    device: Annotated[Device, typer.Option(help="Where to train.")] = Device.auto,
    jobs: Annotated[
        int | None, option("N", "Folds at once. Default: one per core, up to 8.", min=1)
    ] = None,
) -> None:
    """Run a study, from a file, from options, or both. Options override the file.

    Run the same command again to continue an interrupted study.
    """
    with plain_errors(_INTERRUPTED):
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
        _simulate(
            study, _given(flags), out or context.obj, device=device, jobs=jobs, runtime=runtime
        )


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
    runtime: Runtime = Runtime.inprocess,
) -> None:
    from sim.studies import default_folder, load_study

    study = load_study(path, flags)
    from sim.run import run_study
    from sim.summary import print_summary

    console = plain_console()
    out = out or default_folder(study)
    results = run_study(
        study, out, device=device.value, jobs=jobs, runtime=runtime.value, console=console
    )
    print_summary(console, results, out)
