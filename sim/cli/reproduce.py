"""The command that reproduces a paper."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from fedeeg.errors import InputError
from fedeeg.terminal import Device, Where, option, plain_console
from sim.cli.options import Jobs, Out
from sim.reproduce.catalogue import NAMES, paper_named
from sim.reproduce.run import run_reproduction


def reproduce(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    list_papers: Annotated[
        bool, typer.Option("--list", help="Show each paper, the data it needs and its time.")
    ] = False,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run a smaller schedule, which the report states.")
    ] = False,
    medium: Annotated[
        bool,
        typer.Option(
            "--medium",
            help="For cnn3d, run the paper's folds and epochs for one seed, in about four hours "
            "of one core.",
        ),
    ] = False,
    data: Annotated[
        Path | None,
        option("DIR", "The folder of the paper's data, of a stand-in, or of your own sites."),
    ] = None,
    dataset: Annotated[
        str | None, option("NAME", "The data set in --data. Default: the one that its files show.")
    ] = None,
    erp_data: Annotated[
        Path | None, option("DIR", "For camnn's ERPs, a folder of recordings with stimulus onsets.")
    ] = None,
    sites: Annotated[
        int | None, option("N", "The number of virtual sites. Default: 4.", min=1)
    ] = None,
    seed: Annotated[
        int,
        option(
            "N", "Decides the sites, the folds and the training. Default: 0.", min=0, max=2**32 - 1
        ),
    ] = 0,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Rebuild a paper's tables and figures, with the published result beside ours.

    NAME is cnn3d, camnn, secnn-lstm, attention-rnn or spectral. Run the same command again to
    continue an interrupted reproduction.
    """
    console, name, dataset = plain_console(), name and name.lower(), dataset and dataset.lower()
    if list_papers:
        papers = {each: paper_named(each) for each in ([name] if name else NAMES)}
        from sim.cli.reproduction_tables import print_papers

        return print_papers(console, papers)
    if name is None:
        raise InputError(f"Name a paper: {', '.join(NAMES)}. --list describes them.")
    out = (
        out
        or context.obj
        or Path("runs", f"reproduce-{name}" + "-quick" * quick + "-medium" * medium)
    )
    contents = run_reproduction(
        name,
        out,
        command=_command(context),
        data=data,
        dataset=dataset,
        erp_data=erp_data,
        sites=sites,
        quick=quick,
        medium=medium,
        device=device.value,
        console=console,
        seed=seed,
        jobs=jobs,
    )
    from sim.cli.reproduction_tables import print_reproduction

    print_reproduction(console, contents, out)


def _command(context: typer.Context) -> str:
    """With the options that decide the result."""
    given = context.params
    words = ["python", "-m", "sim", "reproduce", given["name"]]
    words += [f"--{key}" for key in ("quick", "medium") if given[key]]
    for key in ("dataset", "data", "erp_data", "sites", "seed"):
        if given[key]:
            words += [f"--{key.replace('_', '-')}", str(given[key])]
    return shlex.join(words)
