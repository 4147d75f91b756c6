"""One paper's reproduction. Heavy imports wait for the checks, so that a slip is told at once."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console

from fedeeg.aliases import Json
from fedeeg.errors import InputError, suggest
from sim.reproduce.catalogue import NAMES, paper_named
from study.file import absolute

if TYPE_CHECKING:
    from sim.reproduce.reproduction import Paper

_VIRTUAL_SITES = 4


def run_reproduction(
    name: str,
    out: Path,
    *,
    command: str,
    data: Path | None,
    dataset: str | None,
    erp_data: Path | None,
    sites: int | None,
    quick: bool,
    device: str,
    console: Console,
    **options: Any,
) -> Json:
    """Returns what reproduction.json holds. `options` are further fields of the `Request`."""
    if erp_data and name in NAMES and name != "camnn":
        raise InputError(f"Only camnn shows ERPs. Leave out --erp-data for {name}.")
    if options.get("medium") and (quick or (name in NAMES and name != "cnn3d")):
        raise InputError("Only cnn3d has a --medium schedule, which cannot go with --quick.")
    _require_writable(out)
    source, erp_source = _existing(data, "--data"), _existing(erp_data, "--erp-data")
    paper = paper_named(name)

    from client.learning.device import choose_device
    from sim.reproduce.report.contents import describe
    from sim.reproduce.report.folder import write_folder
    from sim.reproduce.request import Request

    dataset = _dataset(name, paper, dataset, source)
    request = Request(
        dataset=dataset,
        data=source,
        erp_data=erp_source,
        out=out,
        quick=quick,
        sites=sites or _own_sites(dataset, source) or _VIRTUAL_SITES,
        device=choose_device(device),
        console=console,
        **options,
    )
    console.print(f"Reproducing {name} on {dataset}{', with the quick schedule' * quick}.")
    found = paper.reproduce(request)
    contents = describe(name, paper, request, found, command)
    if earlier := write_folder(out, contents, list(found.figures.values())):
        console.print(f"The results that were in {out} are now in {earlier}.")
    return contents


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
    stated = {
        "simulation": {"data": data},
        "classes": [],
        "level": "window",
        "signal": {"channels": []},
    }
    return defaults(stated).get("simulation", {}).get("sites")
