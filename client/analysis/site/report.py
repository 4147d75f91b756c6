"""A site's own analysis. What it writes names people, so it stays at the site."""

import json
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from client.analysis import figures, statistics
from client.analysis.people import Person, attentive, sums_of
from client.analysis.site.defaults import resolve_analysis
from client.analysis.site.reading import Findings, by_person, named_by_file
from client.dataset.discovery import HOME
from client.dataset.folder import open_folder
from fedeeg import VERSION
from fedeeg.aliases import Json, Say
from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, abridge
from fedeeg.pages.plots import drawn
from fedeeg.pages.templates import render
from fedeeg.system.private import private_folder
from fedeeg.text import to_csv
from study.metrics import confusions, estimate, has_spread, subject_scores
from study.query.page import method, page_values
from study.query.results import aggregates, tables
from study.query_schema import Analysis, Query, read_query
from study.spectrum import FEATURES, MEASURES, RT
from study.validation import Tables

FORMAT = 1
_FILES = ("analysis.json", "analysis.html", "people.csv", "means.csv", "erp.csv")
_FOLDS, _SHOWN = 10, 10


def run_analysis(
    folder: Path, *, file: Path | None, stated: Tables, out: Path | None, say: Say
) -> None:
    if file and stated:
        raise InputError(f"{file} sets the whole analysis. Leave out --{next(iter(stated))}.")
    site = named_by_file(open_folder(folder))
    _require_free(target := out or folder / HOME / "analysis")
    analysis, notes = (read_query(file).analysis, []) if file else resolve_analysis(site, stated)
    say("\n".join(method(analysis)))
    findings, spectrograms = Findings(warnings=notes), []
    for own in by_person(site, analysis, findings):
        if analysis.trials == "events":
            kept = attentive(own, analysis.max_rt_sd)[0]
            spectrograms.append(
                figures.own_spectrogram(kept, analysis.channels, analysis.reject_uv)
            )
    dropped = abridge(f"{count} {why}" for why, count in findings.dropped.most_common()) or "none"
    if not (people := findings.people):
        reasons = (findings.problems + findings.warnings)[:_SHOWN]
        start = f"Nobody in {folder} has enough trials of {abridge(analysis.conditions)}."
        other = " To analyse whole stretches instead, give --trials classes."
        start += f" Trials left out: {dropped}." + other * (
            analysis.trials == "events" and not file
        )
        raise InputError("\n".join([start, *reasons]))

    query = Query(analysis=analysis)  # one's own data needs no noise
    found = aggregates(query, sums_of(query, people))
    timed = _timed_people(people)
    contents = {"format": FORMAT, "analysis": analysis.model_dump(), **found} | {
        "correlations": _correlations(timed),
        "accuracy": _accuracy(people, analysis),
        "dropped": findings.dropped,
        "problems": findings.problems,
        "warnings": findings.warnings,
        "versions": {"fedeeg": VERSION},
    }
    count, kept_trials = len({p.subject for p in people}), sum(p.trials for p in people)
    scatter = {name: timed[name] for name in ("TBR", "AGR")}
    page = render(
        "client/analysis/site/page.html.jinja",
        contents | page_values(query, found),
        site=site.name,
        count=count,
        trials=f"Trials kept: {kept_trials:,}. Left out: {dropped}.",
        spectrogram=drawn(figures.spectrogram_figure, list(filter(None, spectrograms))),
        scatter=contents["correlations"] and drawn(figures.scatter_figure, scatter, timed[RT]),
    )
    rows = [(p.subject, p.group, p.trials, *p.measures.values()) for p in people]
    files = tables(found) | {
        "analysis.json": json.dumps(contents, indent=1, allow_nan=False).encode() + b"\n",
        "analysis.html": page.encode(errors="replace"),
        "people.csv": to_csv(("subject", "group", "trials", *MEASURES), rows),
    }
    if not out:
        private_folder(target.parent)  # the site's key may come to lie there
    target.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        write_atomically(target / name, files[name])
    for problem in findings.problems[:_SHOWN]:
        say(f"Not analysed: {problem}")
    for warning in findings.warnings[:_SHOWN]:
        say(f"Warning: {warning}")
    say(
        f"People: {count}. Trials kept: {kept_trials:,}. Left out: {dropped}.\n"
        f"Problems: {len(findings.problems)}. Warnings: {len(findings.warnings)}.\n"
        f"Page: {target / 'analysis.html'}\nEach person's means: {target / 'people.csv'}"
    )


def _require_free(out: Path) -> None:
    """An earlier analysis can be made again. Another file of the same name may not be."""
    try:
        ours = "correlations" in json.loads((out / _FILES[0]).read_bytes())
    except (FileNotFoundError, ValueError, TypeError):
        ours = False
    if not ours and (there := [name for name in _FILES if (out / name).exists()]):
        raise InputError(f"{out / there[0]} would be replaced. Name another folder with --out.")


def _timed_people(people: Sequence[Person]) -> dict[str, np.ndarray]:
    """Each measure for those with reaction times, over all their conditions that have one."""
    by_subject = defaultdict(list)
    for person in (person for person in people if np.isfinite(person.measures[RT])):
        by_subject[person.subject].append(person)
    means = [
        np.average([list(p.measures.values()) for p in own], 0, [p.trials for p in own])
        for own in by_subject.values()
    ]
    return dict(zip(MEASURES, np.reshape(means, (-1, len(MEASURES))).T, strict=True))


def _correlations(timed: dict[str, np.ndarray]) -> Json | None:
    """Each feature (n_subjects,) against the reaction time. None if there are too few people."""
    if len(timed[RT]) < statistics.MIN_PEOPLE:
        return None
    found = statistics.correlate(np.column_stack([timed[name] for name in FEATURES]), timed[RT])
    features = {
        name: {key: values[n].tolist() for key, values in vars(found).items()}
        for n, name in enumerate(FEATURES)
    }
    return {"people": len(timed[RT]), "features": features}


def _accuracy(people: Sequence[Person], analysis: Analysis) -> Json | None:
    subjects = np.array([person.subject for person in people])
    groups, labels = np.unique([person.group for person in people], return_inverse=True)
    if not analysis.lda or len(groups) < 2 or len(set(subjects)) < statistics.MIN_PEOPLE:
        return None
    rows = np.log10([[person.measures[name] for name in analysis.lda] for person in people])
    folds = statistics.person_folds(subjects, labels, _FOLDS, seed=0)
    predicted = statistics.held_out(folds, partial(statistics.lda_predictions, rows, labels))
    counts = confusions(labels, predicted, subjects, n_classes=len(groups))
    score = estimate(subject_scores(counts))
    return {
        "balanced_accuracy": score.mean,
        "interval": score.interval if has_spread(counts) else None,
        "chance": 1 / len(groups),
        "folds": len(set(folds)),
    }
