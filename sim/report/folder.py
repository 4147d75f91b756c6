"""A run's folder. What was there before is moved aside, never overwritten."""

import csv
import io
import itertools
import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path

from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.system.files import move
from fedeeg.text import inert
from models.file import SavedModel
from sim.datasets.registry import dataset_named
from sim.report.page import render_report
from study.file import to_toml
from study.model_record import Record, SiteRecord, companion, scores_in, settings_of
from study.schema import Study

_MODEL, _COMPANION = "model.safetensors", "model.json"
_FILES = ("study.toml", "subjects.csv", "report.html", _MODEL, _COMPANION, "results.json")
_COLUMNS = ("site", "windows", "balanced_accuracy", "accuracy")


def check_folder(out: Path, study: Study) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder.")
    start = study.model.start_from
    if start and Path(start).resolve() == (out / _MODEL).resolve():
        raise InputError(
            f"This run would displace {start}, which it starts from. Use another --out."
        )


def write_folder(out: Path, study: Study, results: Json, model: SavedModel | None) -> Path | None:
    """Returns where different, earlier results went, if there were any."""
    study_toml = to_toml(study)
    if own := results.get("own"):
        study_toml = (
            f"# Given in Python, and missing from this file: {', '.join(own)}.\n{study_toml}"
        )
    contents = {
        "study.toml": study_toml.encode(),
        "subjects.csv": _subjects_csv(results).encode(),
        "report.html": render_report(results, study_toml).encode(),
        **(_model_files(model, _record(study, results)) if model else {}),
        "results.json": (json.dumps(results, indent=1, allow_nan=False) + "\n").encode(),
    }
    return replace_results(out, contents, [out / name for name in _FILES])


def replace_results(out: Path, contents: dict[str, bytes], old: list[Path]) -> Path | None:
    """If any of the `old` files would change, all move aside. Returns where to."""
    present = [path for path in old if path.exists()]
    differs = any(path.read_bytes() != contents.get(path.name) for path in present)
    out.mkdir(parents=True, exist_ok=True)
    # Written apart first, so that a full disk leaves the earlier results where they were.
    with tempfile.TemporaryDirectory(prefix=".next-", dir=out) as staging:
        for name, content in contents.items():
            write_atomically(Path(staging, name), content)
        earlier = _move_aside(out, present) if differs else None
        for name in contents:
            move(Path(staging, name), out / name)
    return earlier


def _model_files(model: SavedModel, record: Record) -> dict[str, bytes]:
    if model.origin.get("privacy"):
        content = model.to_bytes()
        return {_MODEL: content, _COMPANION: companion(content, record)}
    origin = model.origin | {"record": record.model_dump()}
    return {_MODEL: replace(model, origin=origin).to_bytes()}


def _record(study: Study, results: Json) -> Record:
    """Privacy withholds counts and scores, unless the data is public anyway."""
    known: Json = {"written_by": "simulation", "settings": settings_of(study)}
    known |= {"unit": results["split_by"], "credit": results["credit"]}
    if study.privacy and (
        "data" in results.get("own", ()) or not dataset_named(results["dataset"]).public
    ):
        return Record(sites=dict.fromkeys(results["sites"], SiteRecord()), **known)
    federated, everyone = results["arms"]["federated"], itertools.chain(*results["sites"].values())
    sites = {
        site: SiteRecord(
            held_out=(tested := len(federated["subjects"].keys() & members)),
            trained=len(members) - tested,
            balanced_accuracy=federated["sites"].get(site, {}).get("balanced_accuracy"),
        )
        for site, members in results["sites"].items()
    }
    person = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, everyone))})(?!\w)")
    notes = [note for note in results["notes"] if not person.search(note)]
    if any(note.startswith("LEAKAGE") for note in results["notes"]):
        notes.append("LEAKAGE: some subjects share a recording, so the accuracy is too good.")
    return Record(sites=sites, notes=notes, **scores_in(results["arms"]), **known)


def _move_aside(out: Path, paths: list[Path]) -> Path:
    candidates = (out / "earlier" / str(number) for number in itertools.count(1))
    folder = next(candidate for candidate in candidates if not candidate.exists())
    folder.mkdir(parents=True)
    for path in reversed(paths):
        move(path, folder / path.name)
    return folder


def _subjects_csv(results: Json) -> str:
    fold_of = {subject: name for name, fold in results["folds"].items() for subject in fold["test"]}
    text = io.StringIO()
    writer = csv.writer(text)
    first = next(iter(next(iter(results["arms"].values()))["subjects"].values()))
    answers = [column for column in ("class", "predicted", "unsure") if column in first]
    chances = [f"p_{name}" for name in results["classes"] if "probabilities" in first]
    more = ["fold", "dataset", "target_data", "format", *answers, *chances]
    writer.writerow(["subject", "arm", *_COLUMNS, *more])
    for arm, scores in results["arms"].items():
        for subject, own in scores["subjects"].items():
            row = [subject, arm, *(own[column] for column in _COLUMNS), fold_of[subject]]
            row += [results["dataset"], results["target_data"], results["format"]]
            row += [*(own[column] for column in answers), *own.get("probabilities", ())]
            writer.writerow(map(inert, row))
    return text.getvalue()
