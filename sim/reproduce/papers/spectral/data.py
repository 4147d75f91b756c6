"""What stands in for the paper's private data, or a user's own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from client.analysis.epochs import CuedRecording
from client.analysis.site.defaults import resolve_analysis
from client.analysis.site.reading import Findings, by_person
from client.analysis.trials import Trial
from client.dataset.folder import SiteFolder
from client.dataset.sheets.ids import subject_key
from client.dataset.sheets.participants import NoScores, read_column, read_scores
from client.eeg.quality import survey
from fedeeg.errors import InputError
from sim.datasets import eegmat, folder, muse
from sim.datasets.base import data_files
from sim.datasets.download import cache_folder, download
from sim.reproduce.detection import held
from sim.reproduce.papers.spectral.cohort import WINDOWS, Participants
from sim.reproduce.request import Request
from study.query_schema import Analysis
from study.schema import Simulation
from study.spectrum import BANDS, FEATURES, RT

BOTH = "muse-cueing+eegmat"
DATASETS = ("muse-cueing", "eegmat", BOTH, "folder")
_INFO = "subject-info.csv"
_INFO_SHA256 = "09c5951145d9f6a170ed7e01957406010ff549127ccf96ad7a2ead9fb0e018de"
_SHARE_CORRECT = "the share of correct answers"


def detect(data: str | None) -> str:
    return "+".join(held(data, "muse-cueing", "eegmat")) if data else "eegmat"


def load(request: Request) -> list[Participants]:
    loaders = {"muse-cueing": _muse, "eegmat": _eegmat, "folder": _folder}
    return [loaders[name](request) for name in request.dataset.split("+")]


def _share_correct(recordings: Sequence[CuedRecording]) -> float | None:
    answers = [t.correct for r in recordings for t in r.trials if t.correct is not None]
    return float(np.mean(answers)) if answers else None


def _muse(request: Request) -> Participants:
    if request.data is None:
        raise InputError("muse-cueing is not downloaded for you. Point --data at its folder.")
    analysis = Analysis(
        channels=list(muse.FRONTAL),
        conditions=["invalid", "valid"],
        measures=[*BANDS, *FEATURES, RT],
        lda=["TBR", "AGR", RT],
    )
    cohort = Participants(
        name="muse-cueing", credit=muse.CREDIT, score=_SHARE_CORRECT, analysis=analysis
    )
    for recording in muse.recordings(request.data):
        trials = [trial for trial in recording.trials if trial.condition in analysis.conditions]
        own = [replace(recording, trials=trials, survey=survey(recording.raw))]
        cohort.add(own, _share_correct(own))
    return cohort


def _eegmat(request: Request) -> Participants:
    recordings = eegmat.recordings(Simulation(dataset="eegmat", data=request.data))
    if request.data is None:
        download(eegmat.URL, {_INFO: _INFO_SHA256}, cache_folder("eegmat"))
    data = request.data or str(cache_folder("eegmat"))
    if not (info := next((p for p in data_files(data) if p.name.lower() == _INFO), None)):
        raise InputError(f"{data} lacks {_INFO}, which holds the scores. Get it at {eegmat.URL}")
    scores, length = read_column(info, "Number of subtractions"), WINDOWS[0][1]
    cohort = Participants(
        name="eegmat",
        credit=eegmat.EEGMAT.credit,
        score="the number of subtractions",
        analysis=Analysis(channels=["Fp1", "Fp2"], conditions=["arithmetic"], trials="classes"),
    )
    for one in (one for one in recordings if one.spans[0].label == "arithmetic"):
        onsets = length * np.arange(one.spans[0].duration // length)
        trials = [Trial(float(onset), "arithmetic") for onset in onsets]
        cued = CuedRecording(
            name=one.name, subject=one.subject, raw=one.raw, trials=trials, survey=survey(one.raw)
        )
        cohort.add([cued], scores.get(subject_key(one.subject)))
    return cohort


def _rbans(site: SiteFolder) -> dict[str, float]:
    for column in ("rbans_attention", "rbans"):
        with suppress(NoScores):
            return read_scores(site.path, column)
    return {}


def _folder(request: Request) -> Participants:
    sites = folder.open_sites(request.data)
    analysis, notes = resolve_analysis(sites[0], {"window": list(WINDOWS[0])})
    scores = [_rbans(site) for site in sites]
    cohort = Participants(
        name="your recordings",
        credit="Your own recordings.",
        score="the RBANS attention index" if any(scores) else _SHARE_CORRECT,
        is_rbans=any(scores),
        analysis=analysis,
    )
    for site, known in zip(sites, scores, strict=True):
        findings = Findings(warnings=notes if site is sites[0] else [])
        for own in by_person(site, analysis, findings):
            score = known.get(subject_key(own[0].subject)) if any(scores) else _share_correct(own)
            cohort.add(own, score, site.name if len(sites) > 1 else None)
        if findings.problems:
            raise InputError("\n".join([f"In {site.path}:", *findings.problems[:10]]))
        people = {one.subject for one in site.listings} - {p.subject for p in findings.people}
        cohort.left_out += len(people - {None})
        for warning in findings.warnings[:10]:
            request.console.print(f"{site.name}: {warning}")
    return cohort
