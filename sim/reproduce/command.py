"""`reproduce`. Heavy imports wait until the paths are checked, so that a slip is told at once."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from models.errors import InputError, suggest
from sim.options import INTERRUPTED, Jobs, Out, Where
from sim.reproduce.catalogue import NAMES, paper_named
from study.file import absolute
from study.terminal import Device, option, plain_console, plain_errors

if TYPE_CHECKING:
    from sim.reproduce.reproduction import Paper

_VIRTUAL_SITES = 4


def reproduce(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    list_papers: Annotated[
        bool, typer.Option("--list", help="Show each paper, the data it needs and its time.")
    ] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Run a stated smaller schedule.")] = False,
    data: Annotated[Path | None, option("DIR", "The paper's data, a stand-in or your own.")] = None,
    dataset: Annotated[
        str | None, option("NAME", "What --data holds. Default: told from its files.")
    ] = None,
    erp_data: Annotated[
        Path | None, option("DIR", "Recordings with stimulus onsets, for camnn's ERPs.")
    ] = None,
    sites: Annotated[int | None, option("N", "Virtual sites. Default: 4.", min=1)] = None,
    seed: Annotated[
        int, option("N", "Decides sites, folds and training.", min=0, max=2**32 - 1)
    ] = 0,
    out: Out = None,
    device: Where = Device.auto,
    jobs: Jobs = None,
) -> None:
    """Rebuild a paper's tables and figures, with the published result beside ours.

    NAME is cnn3d, camnn, secnn-lstm, attention-rnn or spectral. Run the same command again to
    continue an interrupted reproduction.
    """
    with plain_errors(INTERRUPTED):
        console = plain_console()
        if list_papers:
            papers = {each: paper_named(each) for each in ([name] if name else NAMES)}
            from sim.reproduce.report.terminal import print_papers

            return print_papers(console, papers)
        if name is None:
            raise InputError(f"Name a paper: {', '.join(NAMES)}. --list describes them.")
        if erp_data and name in NAMES and name != "camnn":
            raise InputError(f"Only camnn shows ERPs. Leave out --erp-data for {name}.")
        out = out or context.obj or Path("runs", f"reproduce-{name}" + "-quick" * quick)
        _require_writable(out)
        source, erp_source = _existing(data, "--data"), _existing(erp_data, "--erp-data")
        paper = paper_named(name)

        from client.machine import choose_device
        from sim.reproduce.report.contents import describe
        from sim.reproduce.report.folder import write_folder
        from sim.reproduce.report.terminal import print_reproduction
        from sim.reproduce.request import Request

        dataset = _dataset(name, paper, dataset, source)
        request = Request(
            dataset=dataset,
            data=source,
            erp_data=erp_source,
            out=out,
            quick=quick,
            seed=seed,
            sites=sites or _own_sites(dataset, source) or _VIRTUAL_SITES,
            device=choose_device(device.value),
            jobs=jobs,
            console=console,
        )
        console.print(f"Reproducing {name} on {dataset}{', with the quick schedule' * quick}.")
        found = paper.reproduce(request)
        contents = describe(name, paper, request, found, _command(context))
        earlier = write_folder(out, contents, list(found.figures.values()))
        print_reproduction(console, contents, out)
        if earlier:
            console.print(f"The results that were in {out} are now in {earlier}.")


def _require_writable(out: Path) -> None:
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(
            f"--out {out} cannot be a folder, since {nearest} is a file. Name another."
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"You may not write in {nearest}. Name another folder with --out.")


def _existing(path: Path | None, flag: str) -> str | None:
    if path and not Path(absolute(path)).exists():
        raise InputError(f"{path} does not exist. Point {flag} at the data set's folder.")
    return absolute(path) if path else None


def _dataset(name: str, paper: "Paper", named: str | None, data: str | None) -> str:
    if named is None:
        return paper.detect(data)
    if named not in paper.datasets:
        raise InputError(
            f"{name} cannot run on --dataset {named!r}. {suggest(named, paper.datasets)}"
        )
    return named


def _own_sites(dataset: str, data: str | None) -> int | None:
    """How many sites a folder of sites holds."""
    from sim.datasets.folder import defaults

    if dataset != "folder":
        return None
    # With classes and channels stated, no recording is opened.
    stated = {"simulation": {"data": data}, "classes": [], "signal": {"channels": []}}
    return defaults(stated).get("simulation", {}).get("sites")


def _command(context: typer.Context) -> str:
    """With the options that decide the result."""
    given = context.params
    words = ["python", "-m", "sim", "reproduce", given["name"], *["--quick"] * given["quick"]]
    for key in ("dataset", "data", "erp_data", "sites", "seed"):
        if given[key]:
            words += [f"--{key.replace('_', '-')}", str(given[key])]
    return shlex.join(words)
