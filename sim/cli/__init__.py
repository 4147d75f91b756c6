"""The command line. Heavy imports wait until a command runs, so that `--help` is quick."""

from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from fedeeg.errors import InputError
from fedeeg.terminal import CommandLine, listed, option, plain_console, plain_errors, say
from sim.cli.options import INTERRUPTED, PRIVACY, Given, Out, StudyFile, shared_options
from sim.cli.reproduce import reproduce

app = CommandLine()


class Runtime(StrEnum):
    inprocess = "inprocess"
    deployed = "deployed"


@app.callback(invoke_without_command=True)
def demonstration(context: typer.Context, out: Out = None) -> None:
    """Train one EEG model across virtual sites.

    Without a command: a short offline demonstration, which fine-tunes a base on synthetic data.
    """
    if context.invoked_subcommand:
        context.obj = out  # `--out DIR run` means what `run --out DIR` does
        return
    with plain_errors(INTERRUPTED):
        from sim.cli.tables import print_summary
        from sim.run import run_study
        from sim.studies import DEMONSTRATION, load_study

        out = out or Path("runs/demo")
        print_summary(run_study(load_study(None, DEMONSTRATION), out, console=plain_console()), out)
        say("Next, on real EEG: python -m sim run --dataset eegmat --protocol loso")


@app.command(INTERRUPTED)
@shared_options()
def run(
    given: Given,
    study: StudyFile = None,
    start_from: Annotated[
        Path | None, option("FILE", "A base or saved model to fine-tune.")
    ] = None,
    public_base: Annotated[
        bool | None,
        typer.Option("--public-base", help="Under privacy, accept one that saw a site's data."),
    ] = None,
    test_subjects: Annotated[str | None, option("A,B", "Test on these subjects only.")] = None,
    arms: Annotated[str | None, option("A,B", "Default: federated,pooled,local.")] = None,
    secure_aggregation: Annotated[
        bool | None,
        typer.Option(
            "--secure-aggregation/--no-secure-aggregation", help="Mask updates.", show_default=False
        ),
    ] = None,
    runtime: Annotated[
        Runtime,
        typer.Option(help="deployed: real processes and TLS, on loopback.", case_sensitive=False),
    ] = Runtime.inprocess,
    cluster: Annotated[str | None, option("ADDRESS", "A Dask scheduler to run the folds.")] = None,
) -> None:
    """Run a study, from a file, from options, or both. Options override the file.

    Run the same command again to continue an interrupted study.
    """
    from sim.cli.tables import print_summary
    from sim.run import run_study

    out = given.out(loaded := given.study(study))
    results = run_study(loaded, out, runtime=runtime.value, cluster=cluster, **given.execution)
    print_summary(results, out)


@app.command("Interrupted. No base was written.")
def pretrain(
    context: typer.Context,
    model: Annotated[str, option("NAME", "cnn3d, camnn or secnn-lstm.")],
    out: Out = None,
    dataset: Annotated[
        str | None, option("NAME", "Real EEG to add: a data set, or folder.")
    ] = None,
    data: Annotated[Path | None, option("DIR", "Its files. A folder needs no labels.")] = None,
    subjects: Annotated[str | None, option("A,B", "Use only these of a data set's people.")] = None,
    steps: Annotated[int | None, option("N", "With 0, the weights stay random.", min=0)] = None,
    seed: Annotated[int, option("N", "Decides the signals and the first weights.", min=0)] = 0,
    imagenet: Annotated[
        str | None,
        option("WHICH", "For camnn, in place of training: resnet34, resnet18 or a file of one."),
    ] = None,
) -> None:
    """Make a base for --start-from, without labels. By default it sees only generated signals."""
    from sim.pretrain.run import run_pretrain

    model, dataset = model.lower(), dataset and dataset.lower()
    if imagenet and not Path(imagenet).exists() and imagenet.isalnum():  # a name, and no file
        imagenet = imagenet.lower()
    run_pretrain(
        model,
        out or context.obj or Path("runs", f"base-{model}"),
        dataset=dataset,
        data=data,
        subjects=listed(subjects) if subjects else [],
        steps=steps,
        seed=seed,
        imagenet=imagenet,
        console=plain_console(),
    )


@app.command(INTERRUPTED)
@shared_options(without=["epsilon", "privacy_unit"])
def sweep(
    given: Given,
    study: StudyFile = None,
    epsilons: Annotated[str, option("A,B", "Default: 1,3,8.")] = "1,3,8",
    privacy_unit: Annotated[str | None, option("UNIT", "Default: window and subject.")] = None,
) -> None:
    """Plot the federated model's accuracy against epsilon."""
    from sim.privacy.sweep import run_sweep

    studies = [
        given.study(study, arms="federated", epsilon=epsilon, privacy_unit=unit)
        for unit in ([privacy_unit] if privacy_unit else ["window", "subject"])
        for epsilon in _numbers(epsilons, "--epsilons")
    ]
    plain = given.study(study, arms="federated", private=False)
    run_sweep([plain, *studies], given.out(plain, "sweep"), **given.execution)


@app.command()
@shared_options(without=["protocol", "folds"])
def audit(
    given: Given,
    study: StudyFile = None,
    trials: Annotated[int, option("N", "Models to attack. Default: 8.", min=1, max=1000)] = 8,
) -> None:
    """Try to tell from a study's model which windows and people trained it.

    A private study is attacked with and without its privacy.
    """
    from sim.cli.tables import print_audit
    from sim.privacy.audit import run_audit

    out = given.out(loaded := given.study(study), "audit")
    plain = [given.study(study, private=False)] if loaded.privacy else []
    print_audit(run_audit([*plain, loaded], out, trials=trials, **given.execution), out)


@app.command(INTERRUPTED)
@shared_options(without=["model", "seed", *PRIVACY])
def compare(
    given: Given,
    studies: Annotated[list[Path] | None, typer.Argument(metavar="[STUDY.toml]...")] = None,
    models: Annotated[str, option("A,B", "More recipes: these models, as they come.")] = "",
    seeds: Annotated[str, option("A,B", "Default: 0,1,2.")] = "0,1,2",
) -> None:
    """Run several recipes and seeds on the same folds, and test their differences."""
    from sim.cli.tables import print_comparison
    from sim.transfer.compare import run_comparison

    recipes = {str(path): given.study(path, arms="federated") for path in studies or ()}
    recipes |= {
        name: given.study(None, arms="federated", model=name) for name in listed(models.lower())
    }
    out, numbers = given.options["out"] or Path("runs/compare"), _numbers(seeds, "--seeds", int)
    print_comparison(run_comparison(recipes, numbers, out, **given.execution), out)


@app.command(INTERRUPTED)
@shared_options(without=["protocol", "folds", *PRIVACY])
def matrix(given: Given, study: StudyFile = None) -> None:
    """Test every site's own model at every other site."""
    from sim.cli.tables import print_matrix
    from sim.transfer.matrix import run_matrix

    out = given.out(loaded := given.study(study, protocol="leave-site-out"), "matrix")
    print_matrix(run_matrix(loaded, out, **given.execution), out)


@app.command(INTERRUPTED)
@shared_options(without=[*PRIVACY])
def curve(
    given: Given,
    study: StudyFile = None,
    seconds: Annotated[str, option("A,B", "Of each class. Default: 2,5,10,20.")] = "2,5,10,20",
) -> None:
    """Plot accuracy against the seconds of a new person's data that calibrate the model."""
    from sim.cli.tables import print_curve
    from sim.transfer.curve import run_curve

    out = given.out(loaded := given.study(study, arms="federated"), "curve")
    print_curve(run_curve(loaded, _numbers(seconds, "--seconds"), out, **given.execution), out)


app.command(INTERRUPTED)(reproduce)


def _numbers(text: str, flag: str, kind: type = float) -> list[Any]:
    with suppress(ValueError):
        if (numbers := sorted(set(map(kind, listed(text))))) and all(
            0 <= n < 2**63 for n in numbers
        ):
            return numbers
    raise InputError(f"{flag} must be numbers from 0 up with commas between them, as in 1,3,8.")
