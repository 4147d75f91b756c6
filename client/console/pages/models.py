"""The models that studies left here, how they compare, and predicting with one."""

import base64
import csv
import io
import json
import re
import tempfile
from datetime import datetime
from pathlib import Path, PureWindowsPath

from client.console.remedies import on_a_page
from client.console.site import Site
from client.dataset.discovery import HOME, sort_files, walk
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.formatting import probability
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, File, Later, Page, Visit, inside, link

_SHOWN_ROWS = 50
_ABOUT = "prediction.json"
_DOWNLOADS = re.compile(r"(results|predictions)/[\w-]+/\w+\.(html|safetensors|csv)")


def known_models(site: Site) -> list[str]:
    """By their paths in the folder, the latest study's first."""
    results = sorted(
        site.home.path.glob("results/*/*.safetensors"), key=lambda p: -p.stat().st_mtime
    )
    own = [file for file in walk(site.folder) if file.endswith(".safetensors")]
    return [path.relative_to(site.folder).as_posix() for path in results] + own


def model_name(file: str) -> str:
    if match := re.fullmatch(rf"{HOME}/results/(.+)/(model|personal)\.safetensors", file):
        return f"Study {match[1]}" + ", with this site's own layers" * (match[2] == "personal")
    return file


def models(site: Site, visit: Visit) -> Page:
    found = sorted(
        site.home.path.glob("results/*/comparison.json"), key=lambda p: -p.stat().st_mtime
    )
    values = {
        "results": {path.parent.name: json.loads(path.read_bytes()) for path in found},
        "models": {file: model_name(file) for file in known_models(site)},
        "recordings": sort_files(walk(site.folder))[0],
        "predictions": sorted(
            (p.parent.name for p in site.home.path.glob(f"predictions/*/{_ABOUT}")), reverse=True
        ),
    }
    return Page("client/console/templates/models.html.jinja", values)


def download(site: Site, visit: Visit) -> File:
    """Results alone: the same folder holds the site's key."""
    if not _DOWNLOADS.fullmatch(name := visit.text("file")):
        raise InputError(f"{name[:200]!r} is not one of this site's results.")
    return File(Path(name).name, inside(site.home.path, name).read_bytes())


def predict(site: Site, visit: Visit) -> Later:
    model, uploads = inside(site.folder, visit.text("model")), visit.uploads("upload")
    if not (uploads or visit.text("recording")):
        raise InputError("Choose a recording: one of this site's, or a file from elsewhere.")
    chosen = [] if uploads else [inside(site.folder, visit.text("recording"))]
    holds, sfreq = visit.text("holds"), visit.number("sfreq", "The sampling rate")

    def work(job: Job) -> Done:
        from client.inference.model import open_model
        from client.inference.predict import run_predict  # it imports PyTorch
        from client.inference.timelines import Options

        name, said = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{job.name[:4]}", list[str]()
        out = site.home.path / "predictions" / name
        of_people = bool(open_model(model).people)
        # Outside the site's folder, where its site.toml would take them for its own recordings.
        with tempfile.TemporaryDirectory() as folder:
            for file in uploads:
                inside(Path(folder), PureWindowsPath(file.name).name).write_bytes(file.content)
            paths = chosen or [Path(folder, file) for file in sort_files(walk(Path(folder)))[0]]
            if len(paths) != 1:
                raise InputError(
                    "Choose one recording that fedeeg reads, with the files that belong to it."
                )
            try:
                run_predict(
                    model,
                    paths,
                    out / "predictions.csv",
                    Options(one_class=holds == "one-class" if holds and not of_people else None),
                    plot=None if of_people else out / "timeline.png",
                    sfreq=sfreq,
                    say=said.append,
                )
            except InputError as error:
                raise InputError(on_a_page(str(error))) from error
        title = f"{paths[0].name}, by {model_name(visit.text('model'))}"
        about = {"format": 1, "title": title, "said": said[:-1]}  # the last names the files
        write_atomically(out / _ABOUT, json.dumps(about).encode())
        return Done(link("prediction", name=name), details={"prediction": name})

    return Later("Predicting", work)


def _in_words(rows: list[list[str]]) -> list[tuple[str, ...]]:
    """The table for people. Its file is for programs."""
    columns = []
    for heading, *cells in zip(*rows, strict=True):
        if heading.startswith("p_"):
            chances = (cell and probability(float(cell)) for cell in cells)
            columns.append([f"Probability of {heading.removeprefix('p_')}", *chances])
        elif heading in ("unsure", "usable"):
            columns.append([heading.capitalize(), *("yes" if c == "True" else "no" for c in cells)])
        elif heading != "format" and (any(cells) or heading == "label"):
            columns.append([heading.replace("_", " ").capitalize(), *cells])
    return list(zip(*columns, strict=True))


def prediction(site: Site, visit: Visit) -> Page:
    folder = inside(site.home.path / "predictions", visit.text("name"))
    rows = list(csv.reader(io.StringIO((folder / "predictions.csv").read_text("utf-8-sig"))))
    plot = folder / "timeline.png"
    about = json.loads((folder / _ABOUT).read_bytes())
    values = {
        "title": about["title"],
        "said": [
            part for line in about["said"] for part in re.split(r"\s(?=WARNING:)", on_a_page(line))
        ],
        "name": folder.name,
        "rows": _in_words(rows[: _SHOWN_ROWS + 1]),
        "count": len(rows) - 1,
        "plot": base64.b64encode(plot.read_bytes()).decode() if plot.exists() else None,
    }
    return Page("client/console/templates/prediction.html.jinja", values, tab="models")


VIEWS = {"models": models, "download": download, "prediction": prediction}
ACTIONS = {"predict": predict}
