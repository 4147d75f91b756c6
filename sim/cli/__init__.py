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
    """Train one EEG model across virtual sites, on this computer.

    Without a command, it runs a short demonstration on synthetic data, which needs no download.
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
        typer.Option(
            "--public-base",
            help="Let a private study start from a base that has seen a site's recordings.",
        ),
    ] = None,
    test_subjects: Annotated[str | None, option("A,B", "Test on these subjects only.")] = None,
    arms: Annotated[
        str | None,
        option("A,B", "The ways of training to compare. Default: federated,pooled,local."),
    ] = None,
    secure_aggregation: Annotated[
        bool | None,
        typer.Option(
            "--secure-aggregation/--no-secure-aggregation",
            help="Mask each site's update, so that only their sum is seen.",
            show_default=False,
        ),
    ] = None,
    runtime: Annotated[
        Runtime,
        typer.Option(
            help="With deployed, the coordinator and up to 32 sites are real processes with TLS, "
            "on this computer. Each site takes about 0.5 GB and starts anew for each fold, "
            "so prefer holdout.",
            case_sensitive=False,
        ),
    ] = Runtime.inprocess,
    cluster: Annotated[
        str | None, option("ADDRESS", "Run the folds on the Dask scheduler at this address.")
    ] = None,
) -> None:
    """Run a study, from a file, from options, or both. Options override the file.

    Run the same command again to continue an interrupted study.
    """
    from sim.cli.tables import print_summary
    from sim.run import run_study

    out = given.out(loaded := given.study(study))
    results = run_study(loaded, out, runtime=runtime.value, cluster=cluster, **given.execution)
    print_summary(results, out)


@app.command()
def samples(folder: Annotated[Path, typer.Argument(metavar="FOLDER")]) -> None:
    """Write the synthetic recordings that the tutorials use into a new folder."""
    from sim.datasets.samples import write_samples

    write_samples(folder)
    say(
        f"Wrote synthetic recordings to {folder}. They come from no person.\n"
        f"To look at the first site's, run: fedeeg-site open {folder / 'clinic'}"
    )


@app.command("Interrupted. No base was written.")
def pretrain(
    context: typer.Context,
    model: Annotated[str, option("NAME", "The network: cnn3d, camnn or secnn-lstm.")],
    out: Out = None,
    dataset: Annotated[
        str | None, option("NAME", "Add real EEG from this data set, or from a folder of your own.")
    ] = None,
    data: Annotated[
        Path | None,
        option("DIR", "The folder of that EEG. It needs no labels, and may mix montages."),
    ] = None,
    subjects: Annotated[str | None, option("A,B", "Use only these of a data set's people.")] = None,
    steps: Annotated[
        int | None,
        option("N", "The number of training steps. With 0, the weights stay random.", min=0),
    ] = None,
    seed: Annotated[int, option("N", "Decides the signals and the first weights.", min=0)] = 0,
    imagenet: Annotated[
        str | None,
        option(
            "WHICH",
            "For camnn at its published size, take an ImageNet encoder in place of "
            "training. resnet34 and resnet18 are downloaded from Hugging Face. A file must "
            "be safetensors, with timm's or torchvision's names.",
        ),
    ] = None,
) -> None:
    """Make a base for --start-from, without labels.

    The network learns to tell each window's own band powers, and the coherency between its
    channels. By default it sees only generated signals, which rebuilds the default base in a few
    minutes. About 64 windows of each real recording or person take turns with those.
    """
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
    epsilons: Annotated[str, option("A,B", "The epsilons to try. Default: 1,3,8.")] = "1,3,8",
    privacy_unit: Annotated[
        str | None, option("UNIT", "Try only window or only subject. Default: both.")
    ] = None,
) -> None:
    """Plot the federated model's accuracy against epsilon.

    It also runs the study without privacy, and writes sweep.png and sweep.json.
    """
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
    trials: Annotated[
        int, option("N", "The number of models to attack. Default: 8.", min=1, max=1000)
    ] = 8,
) -> None:
    """Try to tell from a study's model which windows and people trained it.

    A private study is attacked with and without its privacy. Each model trains on a random half of
    the data. The attacker scores a window or person by how much better that model fits it than four
    models that lacked it, and guesses at both ends of the scores.

    The right guesses give a lower bound on epsilon at 95% confidence (Steinke, Nasr and Jagielski,
    NeurIPS 2023), which is written to audit.json. A bound above the study's epsilon would show a
    fault. A low bound proves nothing, because this attacker sees only the final model.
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
    models: Annotated[str, option("A,B", "Also compare these models, with their defaults.")] = "",
    seeds: Annotated[str, option("A,B", "The seeds to run. Default: 0,1,2.")] = "0,1,2",
) -> None:
    """Run several studies and seeds on the same folds, and test their differences.

    Each subject's score is the federated model's mean over the seeds. The differences get paired
    t-tests with Holm's correction, in compare.json.
    """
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
    """Test every site's own model at every other site.

    Each site also tests the federation of all the others. It writes matrix.png and matrix.json.
    """
    from sim.cli.tables import print_matrix
    from sim.transfer.matrix import run_matrix

    out = given.out(loaded := given.study(study, protocol="leave-site-out"), "matrix")
    print_matrix(run_matrix(loaded, out, **given.execution), out)


@app.command(INTERRUPTED)
@shared_options(without=[*PRIVACY])
def curve(
    given: Given,
    study: StudyFile = None,
    seconds: Annotated[
        str, option("A,B", "The seconds of each class to try. Default: 2,5,10,20.")
    ] = "2,5,10,20",
) -> None:
    """Plot accuracy against the seconds of a new person's data that calibrate the model.

    It tries labelled signal, unlabelled signal, and the first class alone. All are scored on the
    later half of each class, which no calibration touches. It writes curve.png and curve.json.
    """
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
