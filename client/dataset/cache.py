"""A site's windows for a study, kept on disk and memory-mapped."""

import hashlib
import json
import os
import tempfile
import time
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from client.dataset.duplicates import marks_of
from client.dataset.folder import SiteFolder
from client.dataset.readiness import misfits, names_in, site_warnings
from client.dataset.review import review_site
from client.dataset.site_file import FILE_NAME
from client.eeg.cleaning.losses import Loss
from client.eeg.windows import Windows, concatenate, no_windows, planned_windows
from fedeeg.aliases import Json
from fedeeg.cache import cache_root
from fedeeg.digest import digest_of
from fedeeg.errors import InputError, explained
from fedeeg.system.files import change_time, open_removable, patiently, remove
from fedeeg.system.private import private_folder
from study.schema import Study

FORMAT = 1
T = TypeVar("T")
_COLUMNS = ("labels", "subjects", "recordings", "starts")
_LISTED_PROBLEMS = 10
_ABANDONED_SECONDS = 86_400


@dataclass(frozen=True, kw_only=True)
class SiteData:
    windows: Windows
    dropped: dict[str, int]  # windows, by reason
    losses: list[Loss]
    interpolated: dict[str, int]  # recordings, by channel
    warnings: list[tuple[str, str]]  # file and text
    fingerprints: dict[str, dict[str, list[float]]]  # by file and channel
    misfits: list[str]  # what a site that is not `strict` left out, or lacks

    @property
    def marks(self) -> dict[str, set[str]]:
        """Of each subject's recordings, as a base keeps them."""
        marks: dict[str, set[str]] = defaultdict(set)
        for first in np.unique(self.windows.recordings, return_index=True)[1]:
            own = self.fingerprints[str(self.windows.recordings[first])]
            marks[str(self.windows.subjects[first])].update(marks_of(own))
        return marks


def _hash(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


def cache_folder(site: SiteFolder) -> Path:
    """Beside the recordings, under the same protection, unless that is read-only or overridden."""
    writable = os.access(site.path, os.W_OK) and site.path.stat().st_mode & 0o222
    if writable and not os.environ.get("FEDEEG_CACHE"):
        return site.path / ".fedeeg-cache"
    return cache_root() / "windows" / _hash(str(site.path.resolve()))


def files_key(site: SiteFolder) -> str:
    """The change time catches an edit that restored the modification time."""
    stats = [(str(p.absolute()), p.stat(), change_time(p)) for p in site.depends_on if p.exists()]
    return _hash([(name, stat.st_size, stat.st_mtime_ns, changed) for name, stat, changed in stats])


def _code_key() -> str:
    folders = (Path(__file__).parents[1] / part for part in ("eeg", "dataset"))
    code = sorted(path for folder in folders for path in folder.rglob("*.py"))
    return digest_of(path.read_bytes() for path in code)


def site_data(site: SiteFolder, study: Study, *, strict: bool = True) -> SiteData:
    """Rebuilt when any file of the site, the study's classes or its [signal] has changed.

    Unless `strict`, recordings that do not fit the study are left out, even if none remains.
    """
    signal = study.signal.model_dump(exclude={"alignment"})
    build, load = partial(_build, site, study, strict), partial(_load, study=study)
    found = _cached(site, _hash(study.classes, study.level, signal), build, load)
    if strict and found.misfits:
        raise _not_ready(site, found.misfits)
    return found


def site_people(site: SiteFolder) -> list[str]:
    """Who has a recording. Raises for the faults that depend on no study, query or label."""

    def build(folder: Path) -> None:
        listings = [listing for listing in site.listings if listing.subject]
        problems, people = [], set()
        for review in review_site(replace(site, settings=None, listings=listings), None):
            problems += [review.problem] if review.problem else []
            people |= {review.listing.subject} if review.survey else set()
        if problems or site.problems or not site.settings:
            raise _not_ready(site, misfits(site, problems, {}, None))
        (folder / "people.json").write_text(json.dumps(list(people)), "utf-8")

    return _cached(site, "people", build, lambda at: json.loads((at / "people.json").read_bytes()))


def _not_ready(site: SiteFolder, found: list[str]) -> InputError:
    more = [f"and {len(found) - _LISTED_PROBLEMS} more"] * (len(found) > _LISTED_PROBLEMS)
    listed = "".join(f"\n- {text}" for text in found[:_LISTED_PROBLEMS] + more)
    return InputError(
        f"The site {site.name} is not ready:{listed}\n"
        f"For details, run python -m client inspect on {site.path}"
    )


def site_contents(site: SiteFolder) -> Json:
    """The `problems`, and the subject, classes, channels and rate of the `recordings`."""

    def build(folder: Path) -> None:
        problems, recordings = [], []
        for review in review_site(site, None):
            problems += [review.problem] if review.problem else []
            if review.survey and review.recording:
                classes = sorted({span.label for span in review.recording.spans})
                sfreq = float(review.recording.raw.info["sfreq"])
                about = {"subject": review.recording.subject, "channels": review.survey.channels}
                recordings.append(about | {"classes": classes, "sfreq": sfreq})
        contents = {"format": FORMAT, "problems": problems, "recordings": recordings}
        (folder / "contents.json").write_text(json.dumps(contents), "utf-8")

    return _cached(
        site, "contents", build, lambda at: json.loads((at / "contents.json").read_bytes())
    )


def _cached(
    site: SiteFolder, key: str, build: Callable[[Path], None], load: Callable[[Path], T]
) -> T:
    root, version = cache_folder(site), _hash(FORMAT, files_key(site), _code_key())
    entry = root / f"{version}-{key}"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):  # absent or damaged
        return load(entry)
    private_folder(root)
    for old in root.iterdir():  # so that a recording that was withdrawn does not live on in here
        building = (
            old.name.startswith(".") and time.time() - old.stat().st_mtime < _ABANDONED_SECONDS
        )
        if old == entry or not (old.name.startswith(version) or building):
            _discard(old)
    with tempfile.TemporaryDirectory(dir=root, prefix=".") as scratch:
        built = Path(scratch, "entry")
        built.mkdir()
        build(built)
        try:
            patiently(partial(built.rename, entry), entry)
        except OSError:
            if not entry.is_dir():  # otherwise another process built the same meanwhile
                raise
    return load(entry)


def _discard(old: Path) -> None:
    try:
        remove(old)
    except OSError as error:
        raise InputError(
            f"The cache may hold signals that were withdrawn, and cannot delete them. "
            f"{explained(error)}"
        ) from error


def _build(site: SiteFolder, study: Study, strict: bool, folder: Path) -> None:
    parts, problems, losses, fingerprints = [], [], [], {}
    warnings = [(file, f"Not read. {why}") for file, why in site.skipped.items()]
    names: set[str] = set()
    kept: dict[str, Counter[str]] = defaultdict(Counter)
    dropped: Counter[str] = Counter()
    interpolated: Counter[str] = Counter()
    with (folder / "signals.f32").open("wb") as signals:
        for review in review_site(site, study) if site.settings else ():
            file = review.listing.file
            names |= names_in(review)
            problems += [review.problem] if review.problem else []
            warnings += [(file, text) for text in review.warnings]
            warnings += [(file, f"Not read. {review.skipped}")] if review.skipped else []
            is_unfit = review.problem or (strict and (problems or site.problems))
            if is_unfit or not (review.plan and review.recording and review.survey):
                continue  # but go on reading, to report every bad file at once
            kept[review.recording.subject] += review.windows
            dropped += review.plan.dropped
            losses += review.plan.losses
            if review.windows:
                interpolated.update(review.plan.channel_map.interpolated)
                fingerprints[file] = {c: v.tolist() for c, v in review.survey.fingerprints.items()}
            for batch in planned_windows(review.recording, review.plan, study):
                signals.write(batch.signals.astype("<f4", copy=False).tobytes())
                parts.append(replace(batch, signals=np.empty(0)))
        signals.flush()
        os.fsync(signals.fileno())
    if (found := misfits(site, problems, kept, study)) and strict:
        raise _not_ready(site, found)
    warnings = [(FILE_NAME, text) for text in site_warnings(site, names)] + warnings
    index = concatenate(parts) if parts else no_windows(study)
    np.savez(folder / "index.npz", **{name: getattr(index, name) for name in _COLUMNS})
    summary = {
        "format": FORMAT,
        "dropped": dropped,
        "losses": [asdict(loss) for loss in losses],
        "interpolated": interpolated,
        "warnings": warnings,
        "fingerprints": fingerprints,
        "misfits": found,
    }
    (folder / "summary.json").write_text(json.dumps(summary), "utf-8")


def _load(folder: Path, study: Study) -> SiteData:
    summary = json.loads((folder / "summary.json").read_bytes())
    with (folder / "index.npz").open("rb") as file, np.load(file, allow_pickle=False) as index:
        columns = {name: index[name] for name in _COLUMNS}
    shape = (len(columns["labels"]), len(study.signal.channels), study.signal.n_times)
    signals = no_windows(study).signals
    if shape[0]:  # an empty file cannot be mapped
        with open_removable(folder / "signals.f32") as stored:
            signals = np.memmap(stored, "<f4", mode="r", shape=shape)
    return SiteData(
        windows=Windows(signals=signals, **columns),
        dropped=summary["dropped"],
        losses=[Loss(**loss) for loss in summary["losses"]],
        interpolated=summary["interpolated"],
        warnings=[(file, text) for file, text in summary["warnings"]],
        fingerprints=summary["fingerprints"],
        misfits=summary["misfits"],
    )
