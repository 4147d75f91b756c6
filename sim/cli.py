"""The command line. Heavy imports wait until a command runs, so that `--help` is quick."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from models.errors import InputError
from sim.options import (
    INTERRUPTED,
    Data,
    Dataset,
    Delta,
    Epsilon,
    Folds,
    Jobs,
    Model,
    Out,
    PrivacyUnit,
    Protocol,
    Rounds,
    Seed,
    Sites,
    StudyFile,
    Where,
)
from sim.reproduce.command import reproduce
from study.terminal import Device, command_line, option, plain_console, plain_errors

if TYPE_CHECKING:
    from study.schema import Study

# The table and key of the study that each option sets.
_KEYS = {
    "model": ("model", "name"),
    "start_from": ("model", "start_from"),
    "privacy_unit": ("privacy", "unit"),
    **{key: ("privacy", key) for key in ("epsilon", "delta")},
    **{key: ("federation", key) for key in ("rounds", "secure_aggregation")},
    **{
        key: ("simulation", key)
        for key in ("dataset", "data", "protocol", "folds", "test_subjects", "arms", "sites")
    },
}

app = command_line()


class Runtime(StrEnum):
    inprocess = "inprocess"
    deployed = "deployed"


@app.callback(invoke_without_command=True)
def demonstration(context: typer.Context, out: Out = None) -> None:
    """Train one EEG model across virtual sites.

    Without a command: a short offline demonstration on synthetic data.
    """
    if context.invoked_subcommand:
        context.obj = out  # `--out DIR run` means what `run --out DIR` does
        return
    with plain_errors(INTERRUPTED):
        from sim.studies import DEMONSTRATION, load_study

        _simulate(load_study(None, DEMONSTRATION), out or Path("runs/demo"))
        typer.echo("Next, on real EEG: python -m sim run --dataset eegmat --protocol loso")


@app.command()
def run(
    context: typer.Context,
    study: StudyFile = None,
    dataset: Dataset = None,
    data: Data = None,
    model: Model = None,
    start_from: Annotated[Path | None, option("FILE", "A saved model to fine-tune.")] = None,
    protocol: Protocol = None,
    folds: Folds = None,
    test_subjects: Annotated[str | None, option("A,B", "Test on these subjects only.")] = None,
    arms: Annotated[str | None, option("A,B", "Default: federated,pooled,local.")] = None,
    sites: Sites = None,
    rounds: Rounds = None,
    seed: Seed = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    privacy_unit: PrivacyUnit = None,
    secure_aggregation: Annotated[
        bool | None,
        typer.Option(
            "--secure-aggregation/--no-secure-aggregation", help="Mask updates.", show_default=False
        ),
    ] = None,
    out: Out = None,
    runtime: Annotated[
        Runtime, typer.Option(help="deployed: real processes and TLS, on loopback.")
    ] = Runtime.inprocess,
    cluster: Annotated[str | None, option("ADDRESS", "A Dask scheduler to run the folds.")] = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Run a study, from a file, from options, or both. Options override the file.

    Run the same command again to continue an interrupted study.
    """
    with plain_errors(INTERRUPTED):
        from sim.studies import default_folder

        loaded = _load(study, context.params)
        out = out or context.obj or default_folder(loaded)
        _simulate(
            loaded, out, device=device.value, jobs=jobs, runtime=runtime.value, cluster=cluster
        )


@app.command()
def sweep(
    context: typer.Context,
    study: StudyFile = None,
    epsilons: Annotated[str, option("A,B", "Default: 1,3,8.")] = "1,3,8",
    privacy_unit: Annotated[str | None, option("UNIT", "Default: window and subject.")] = None,
    delta: Delta = None,
    dataset: Dataset = None,
    data: Data = None,
    model: Model = None,
    protocol: Protocol = None,
    folds: Folds = None,
    sites: Sites = None,
    rounds: Rounds = None,
    seed: Seed = None,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Plot the federated model's accuracy against epsilon."""
    with plain_errors(INTERRUPTED):
        from sim.privacy.sweep import run_sweep
        from sim.studies import default_folder

        options = context.params | {"arms": "federated"}
        studies = [
            _load(study, options | {"epsilon": epsilon, "privacy_unit": unit})
            for unit in ([privacy_unit] if privacy_unit else ["window", "subject"])
            for epsilon in _numbers(epsilons, "--epsilons")
        ]
        plain = _load(study, options, private=False)
        out = out or context.obj or default_folder(plain, "sweep")
        run_sweep([plain, *studies], out, device=device.value, jobs=jobs, console=plain_console())


@app.command()
def audit(
    context: typer.Context,
    study: StudyFile = None,
    epsilon: Epsilon = None,
    delta: Delta = None,
    privacy_unit: PrivacyUnit = None,
    trials: Annotated[int, option("N", "Models to attack. Default: 8.", min=1, max=1000)] = 8,
    dataset: Dataset = None,
    data: Data = None,
    model: Model = None,
    sites: Sites = None,
    rounds: Rounds = None,
    seed: Seed = None,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Try to tell from a study's model which windows and people trained it.

    A private study is attacked with and without its privacy.
    """
    with plain_errors():
        from sim.privacy.audit import run_audit
        from sim.studies import default_folder

        loaded = _load(study, context.params)
        plain = [_load(study, context.params, private=False)] if loaded.privacy else []
        out = out or context.obj or default_folder(loaded, "audit")
        options: dict[str, Any] = {"trials": trials, "device": device.value, "jobs": jobs}
        run_audit([*plain, loaded], out, console=plain_console(), **options)


@app.command()
def compare(
    context: typer.Context,
    studies: Annotated[list[Path] | None, typer.Argument(metavar="[STUDY.toml]...")] = None,
    models: Annotated[str, option("A,B", "More recipes: these models, as they come.")] = "",
    seeds: Annotated[str, option("A,B", "Default: 0,1,2.")] = "0,1,2",
    dataset: Dataset = None,
    data: Data = None,
    protocol: Protocol = None,
    folds: Folds = None,
    sites: Sites = None,
    rounds: Rounds = None,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Run several recipes and seeds on the same folds, and test their differences."""
    with plain_errors(INTERRUPTED):
        from sim.transfer.compare import run_comparison

        options = context.params | {"arms": "federated"}
        recipes = {str(path): _load(path, options) for path in studies or ()}
        recipes |= {name: _load(None, options | {"model": name}) for name in _listed(models)}
        out, numbers = out or context.obj or Path("runs/compare"), _numbers(seeds, "--seeds", int)
        run_comparison(
            recipes, numbers, out, device=device.value, jobs=jobs, console=plain_console()
        )


@app.command()
def matrix(
    context: typer.Context,
    study: StudyFile = None,
    dataset: Dataset = None,
    data: Data = None,
    model: Model = None,
    sites: Sites = None,
    rounds: Rounds = None,
    seed: Seed = None,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Test every site's own model at every other site."""
    with plain_errors(INTERRUPTED):
        from sim.studies import default_folder
        from sim.transfer.matrix import run_matrix

        loaded = _load(study, context.params | {"protocol": "leave-site-out"})
        out = out or context.obj or default_folder(loaded, "matrix")
        run_matrix(loaded, out, device=device.value, jobs=jobs, console=plain_console())


@app.command()
def curve(
    context: typer.Context,
    study: StudyFile = None,
    seconds: Annotated[str, option("A,B", "Of each class. Default: 2,5,10,20.")] = "2,5,10,20",
    dataset: Dataset = None,
    data: Data = None,
    model: Model = None,
    protocol: Protocol = None,
    folds: Folds = None,
    sites: Sites = None,
    rounds: Rounds = None,
    seed: Seed = None,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Plot accuracy against the seconds of a new person's data that calibrate the model."""
    with plain_errors(INTERRUPTED):
        from sim.studies import default_folder
        from sim.transfer.curve import run_curve

        loaded, lengths = (
            _load(study, context.params | {"arms": "federated"}),
            _numbers(seconds, "--seconds"),
        )
        out = out or context.obj or default_folder(loaded, "curve")
        run_curve(loaded, lengths, out, device=device.value, jobs=jobs, console=plain_console())


app.command()(reproduce)


def _numbers(text: str, flag: str, kind: type = float) -> list[Any]:
    with suppress(ValueError):
        if (numbers := sorted(set(map(kind, _listed(text))))) and all(
            0 <= n < 2**63 for n in numbers
        ):
            return numbers
    raise InputError(f"{flag} must be numbers from 0 up with commas between them, as in 1,3,8.")


def _listed(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _load(path: Path | None, options: dict[str, Any], *, private: bool = True) -> "Study":
    from sim.studies import load_study
    from study.file import absolute

    flags: dict[str, Any] = {} if options.get("seed") is None else {"seed": options["seed"]}
    for name, (table, key) in _KEYS.items():
        if (value := options.get(name)) is not None:
            value = absolute(value) if name in ("data", "start_from") else value
            value = _listed(value) if name in ("arms", "test_subjects") else value
            flags.setdefault(table, {})[key] = value
    return load_study(path, flags if private else flags | {"privacy": None})


def _simulate(study: "Study", out: Path, **options: Any) -> None:
    from sim.run import run_study
    from sim.summary import print_summary

    console = plain_console()
    print_summary(console, run_study(study, out, console=console, **options), out)
