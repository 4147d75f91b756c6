"""A site's windows for a study, kept on disk and memory-mapped."""

import hashlib
import json
import os
import shutil
import tempfile
import time
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pooch

from client.dataset.folder import SiteFolder
from client.dataset.readiness import misfits, names_in, site_warnings
from client.dataset.review import review_site
from client.dataset.site_file import FILE_NAME
from client.eeg.windows import Windows, concatenate, planned_windows
from fedeeg.aliases import Json
from fedeeg.errors import InputError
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
    interpolated: dict[str, int]  # recordings, by channel
    warnings: list[tuple[str, str]]  # file and text
    fingerprints: dict[str, dict[str, list[float]]]  # by file and channel


def cache_root() -> Path:
    return Path(os.environ.get("FEDEEG_CACHE") or pooch.os_cache("fedeeg"))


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
    stats = [(str(p.absolute()), p.stat()) for p in site.depends_on if p.exists()]
    code = sorted(
        p for part in ("eeg", "dataset") for p in (Path(__file__).parents[1] / part).rglob("*.py")
    )
    return _hash(
        FORMAT,
        [(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats],
        [hashlib.sha256(path.read_bytes()).hexdigest() for path in code],
    )


def site_data(site: SiteFolder, study: Study) -> SiteData:
    """Rebuilt when any file of the site, the study's classes or its [signal] has changed."""
    key = _hash(study.classes, study.level, study.signal.model_dump(exclude={"alignment"}))
    return _cached(site, key, partial(_build, site, study), partial(_load, study=study))


def site_contents(site: SiteFolder) -> Json:
    """The `problems`, and the subject, classes and channels of the `recordings`."""

    def build(folder: Path) -> None:
        problems, recordings = [], []
        for review in review_site(site, None):
            problems += [review.problem] if review.problem else []
            if review.survey and review.recording:
                classes = sorted({span.label for span in review.recording.spans})
                about = {"subject": review.recording.subject, "channels": review.survey.channels}
                recordings.append(about | {"classes": classes})
        contents = {"format": FORMAT, "problems": problems, "recordings": recordings}
        (folder / "contents.json").write_text(json.dumps(contents))

    return _cached(
        site, "contents", build, lambda at: json.loads((at / "contents.json").read_text())
    )


def _cached(
    site: SiteFolder, key: str, build: Callable[[Path], None], load: Callable[[Path], T]
) -> T:
    root, version = cache_folder(site), files_key(site)
    entry = root / f"{version}-{key}"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):  # absent or damaged
        return load(entry)
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    for old in root.iterdir():  # so that a recording that was withdrawn does not live on in here
        building = (
            old.name.startswith(".") and time.time() - old.stat().st_mtime < _ABANDONED_SECONDS
        )
        if old == entry or not (old.name.startswith(version) or building):
            shutil.rmtree(old, ignore_errors=True)
    with tempfile.TemporaryDirectory(dir=root, prefix=".") as scratch:
        built = Path(scratch, "entry")
        built.mkdir()
        build(built)
        try:
            built.rename(entry)
        except OSError:
            if not entry.is_dir():  # otherwise another process built the same meanwhile
                raise
    return load(entry)


def _build(site: SiteFolder, study: Study, folder: Path) -> None:
    parts, problems, fingerprints = [], [], {}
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
            if (
                problems
                or site.problems
                or not (review.plan and review.recording and review.survey)
            ):
                continue  # but go on reading, to report every bad file at once
            kept[review.recording.subject] += review.windows
            dropped += review.plan.dropped
            if review.windows:
                interpolated.update(review.plan.channel_map.interpolated)
                fingerprints[file] = {c: v.tolist() for c, v in review.survey.fingerprints.items()}
            for batch in planned_windows(review.recording, review.plan, study):
                signals.write(batch.signals.astype("<f4", copy=False).tobytes())
                parts.append(replace(batch, signals=np.empty(0)))
        signals.flush()
        os.fsync(signals.fileno())
    if found := misfits(site, problems, kept, study):
        more = [f"and {len(found) - _LISTED_PROBLEMS} more"] * (len(found) > _LISTED_PROBLEMS)
        listed = "".join(f"\n- {text}" for text in found[:_LISTED_PROBLEMS] + more)
        raise InputError(
            f"The site {site.name} is not ready:{listed}\n"
            f"For details, run python -m client inspect on {site.path}"
        )
    warnings = [(FILE_NAME, text) for text in site_warnings(site, names)] + warnings
    index = concatenate(parts)
    np.savez(folder / "index.npz", **{name: getattr(index, name) for name in _COLUMNS})
    summary = {
        "format": FORMAT,
        "dropped": dropped,
        "interpolated": interpolated,
        "warnings": warnings,
        "fingerprints": fingerprints,
    }
    (folder / "summary.json").write_text(json.dumps(summary))


def _load(folder: Path, study: Study) -> SiteData:
    summary = json.loads((folder / "summary.json").read_text())
    with (folder / "index.npz").open("rb") as file, np.load(file, allow_pickle=False) as index:
        columns = {name: index[name] for name in _COLUMNS}
    shape = (len(columns["labels"]), len(study.signal.channels), study.signal.n_times)
    signals = np.memmap(folder / "signals.f32", "<f4", mode="r", shape=shape)
    return SiteData(
        windows=Windows(signals=signals, **columns),
        dropped=summary["dropped"],
        interpolated=summary["interpolated"],
        warnings=[(file, text) for file, text in summary["warnings"]],
        fingerprints=summary["fingerprints"],
    )
