"""Predictions as files. Where they will go is checked before any recording is read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from client.dataset.subjects.guess import guess_subjects
from client.inference import outputs
from client.inference.calibration import uncalibrated
from client.inference.diagnose import diagnoses, people_table
from client.inference.model import Model, open_model
from client.inference.sources import Source, find_sources
from client.inference.timelines import Options, by_person, timelines
from client.learning.device import reproducible
from fedeeg.aliases import Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge


def run_predict(
    model_path: Path,
    paths: list[Path],
    out: Path,
    options: Options,
    *,
    annotations: Path | None = None,
    plot: Path | None = None,
    group: str = "subject",
    sfreq: float | None = None,
    say: Say,
) -> None:
    if out.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(
            f"--out {out} would hold CSV, which spreadsheets open too. End it in .csv."
        )
    outputs.require_replaceable(out, "--out", outputs.TABLE_STARTS)
    model, sources = open_model(model_path), _grouped(find_sources(paths, sfreq=sfreq), group)
    if model.people:
        for_windows = {
            "--annotations": annotations,
            "--plot": plot,
            "--causal": options.causal,
            "--calibration-seconds": options.seconds,
            "--holds": options.one_class is not None,
        }
        for option in filter(for_windows.get, for_windows):
            model.require_windows(option)
        return _predict_people(model, sources, out, options, say)
    people = list(by_person(sources))
    if options.calibration and len(people) > 1:
        raise InputError(
            f"--calibration is one person's, and these seem to be {len(people)} people: "
            f"{abridge(people, 4)}. If they are one, give --group all."
        )
    if model.is_personal and len(people) > 1:
        say(
            f"WARNING: this model suits one person, and these may be several: {abridge(people, 4)}."
        )
    if len(people) == 1 and not (options.calibration or options.causal or uncalibrated(model)):
        _require_one_person(sources)
    several = len(paths) > 1 or paths[0].is_dir()
    marks = _places(annotations, "--annotations", "-annot.fif", sources, several)
    plots = _places(plot, "--plot", ".png", sources, several)
    for path in marks.values():
        outputs.require_annotatable(path, model.classes)
    if plot and not several and plot.suffix.lower() != ".png":
        raise InputError(f"--plot {plot} must end in .png.")
    if out in (*marks.values(), *plots.values()):
        raise InputError(f"{out} is named twice. Give each result a file of its own.")
    with reproducible():
        lines = list(timelines(model, sources, options, say))
    if not lines:
        raise InputError(f"No recording in {abridge(map(str, paths), 4)} fits the model.")
    _write(out, outputs.table(lines, model.classes))
    for line in lines:
        if place := marks.get(line.file):
            _write(place, outputs.annotations(line, model.classes, place.suffix))
        if place := plots.get(line.file):
            from client.inference.plot import timeline_plot  # Matplotlib is slow to import

            _write(place, timeline_plot(line, model.classes))
    say(f"Wrote {', '.join(str(path) for path in (out, annotations, plot) if path)}.")


def _predict_people(
    model: Model, sources: list[Source], out: Path, options: Options, say: Say
) -> None:
    _require_distinct_people(sources)
    with reproducible():
        found = diagnoses(model, sources, options, say)
    if all(one.probabilities is None for one in found):
        raise InputError("No recording there fits the model.")
    _write(out, people_table(found, model.classes, labelled=options.scope.labelled))
    say(f"Wrote {out}.")


def _require_distinct_people(sources: Sequence[Source]) -> None:
    """To join two people would give both one diagnosis. Names like Year7_01 and Year7_02 could."""
    guesses = guess_subjects(source.listing.file for source in sources if source.guessed)
    for subject, own in by_person(sources).items():
        files = [source.listing.file for source in own if source.guessed]
        numbers = {tuple(re.findall(r"\d+", file)) for file in files}
        people = {guesses[file].subject for file in files}
        is_vague = len(files) > 1 and not re.search(r"\d", subject)
        if len(people) > 1 or len(numbers) > 1 or is_vague:
            raise InputError(
                f"Are {abridge(files, 4)} one person's? If each file is another person, give "
                "--group file. If all files are one person's, give --group all. Otherwise name "
                "their subjects in a site.toml."
            )


def _grouped(sources: list[Source], group: str) -> list[Source]:
    if group == "all":
        return [replace(s, subject=sources[0].subject, guessed=False) for s in sources]
    if group == "file":
        return [replace(s, subject=s.listing.file, guessed=False) for s in sources]
    return sources


def _require_one_person(sources: Sequence[Source]) -> None:
    """Names like Year7_anna, Year7_ben and Year7_cara begin as one person's do."""
    names = {re.sub(r"\d", "", source.listing.file) for source in sources if source.guessed}
    if len(names) > 2:
        files = abridge((source.listing.file for source in sources), 4)
        raise InputError(
            f"Are {files} one person's? They would calibrate each other. If so, give --group all, "
            "and if not, --group file."
        )


def _places(
    path: Path | None, option: str, ending: str, sources: Sequence[Source], several: bool
) -> dict[str, Path]:
    """By recording. For several, `path` is a folder."""
    if path is None:
        return {}
    if several and not path.is_dir() and (path.exists() or path.suffix in (".png", ".fif", ".txt")):
        raise InputError(f"With several recordings, {option} names a folder, not {path}.")
    files = [source.listing.file for source in sources]
    places = {f: path / PurePosixPath(f + ending) if several else path for f in files}
    for place in places.values():
        outputs.require_replaceable(place, option, [outputs.MADE_BY.encode()])
    return places


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
