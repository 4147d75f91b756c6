"""The recordings that the ERPs come from: muse-cueing, or a site's own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from client.analysis.epochs import CuedRecording
from client.analysis.site.defaults import resolve_analysis
from client.analysis.site.reading import Findings, by_person
from client.dataset.folder import SiteFolder, is_site, open_folder
from fedeeg.errors import InputError
from sim.datasets import muse
from sim.datasets.folder import defaults
from sim.reproduce.papers.camnn.data import three_channels
from study.query_schema import Analysis


@dataclass(frozen=True, kw_only=True)
class Source:
    name: str
    recordings: Iterable[CuedRecording]
    channels: Sequence[str]  # two frontal ones, and then what stands for Pz
    note: str


def nearby(data: str) -> str | None:
    """muse-cueing in --data, or in a folder beside it. Its parent may be a whole disk."""
    beside = sorted({path.parent for path in Path(data).parent.glob("*/subject*_eeg.csv*")})
    return next((str(folder) for folder in (data, *beside) if muse.find(str(folder))), None)


def open_source(folder: str) -> Source:
    if is_site(Path(folder)):
        return _own(open_folder(Path(folder)))
    if not muse.find(folder):
        raise InputError(
            f"--erp-data {folder} holds neither muse-cueing's files, named like "
            "subject104_eeg.csv.gz, nor a site.toml. For your own recordings, draft one with: "
            "fedeeg-site init FOLDER"
        )
    return Source(
        name="muse-cueing",
        recordings=muse.recordings(folder),
        channels=(*muse.FRONTAL, "TP9", "TP10"),
        note="The ERPs are from muse-cueing, a stand-in with other people than the networks': "
        "validly cued targets stand for attentive and invalidly cued for inattentive, and TP9 "
        f"and TP10 for Pz. {muse.CREDIT}",
    )


def _own(site: SiteFolder) -> Source:
    shared = defaults({"simulation": {"data": str(site.path)}, "classes": []})["signal"]["channels"]
    channels = three_channels(shared)
    analysis, _ = resolve_analysis(site, {"channels": channels})
    if analysis.trials != "events":
        raise InputError(
            f"{site.path} marks blocks or nothing, and ERPs need stimulus onsets. Give each "
            "recording markers or an events.tsv, or leave out --erp-data."
        )
    return Source(
        name=site.name,
        recordings=_recordings(site, analysis),
        channels=channels,
        note=f"The ERPs are from the recordings of {site.name}, by their markers or events.",
    )


def _recordings(site: SiteFolder, analysis: Analysis) -> Iterator[CuedRecording]:
    findings = Findings()
    for own in by_person(site, analysis, findings):
        yield from own
    if findings.problems:
        raise InputError("\n- ".join([f"{site.path} is not ready:", *findings.problems]))
