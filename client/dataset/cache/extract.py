"""All that a study needs of one recording, in a folder."""

import json
import os
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from client.dataset.duplicates import Likeness
from client.dataset.folder import SiteFolder
from client.dataset.listing import Listing
from client.dataset.readiness import keys_met
from client.dataset.review import Review, likeness_of
from client.eeg.cleaning.losses import Loss
from client.eeg.windows import Windows, planned_windows
from fedeeg.disk_array import Part, append_rows, in_one_part
from study.schema import Study

FORMAT = 2
SIGNALS, _ABOUT = "signals.f32", "about.json"


@dataclass(frozen=True, kw_only=True)
class Extract:
    """A `Review` that holds no recording."""

    problem: str | None
    skipped: str | None
    warnings: list[str]
    keys_met: list[str]
    likeness: Likeness | None
    channels: list[str] | None  # None if it could not be surveyed
    sfreq: float | None  # None if it could not be labelled
    # The rest is for a study, and only if the recording fits it.
    fits: bool = False
    dropped: dict[str, int] = field(default_factory=dict)
    losses: list[Loss] = field(default_factory=list)
    interpolated: list[str] = field(default_factory=list)
    # (n, 3): each window's class, its start in the recording, and its place in the file.
    index: np.ndarray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    size: int = 0  # of the file of signals, in bytes

    @property
    def classes(self) -> list[str]:
        return sorted({label for _, label in self.likeness.spans}) if self.likeness else []

    def counts(self, study: Study) -> Counter[str]:
        return Counter(study.classes[label] for label in self.index[:, 0].tolist())

    def windows(self, listing: Listing, part: Part, study: Study) -> Windows:
        labels, starts, places = self.index.T
        return Windows(
            signals=in_one_part(part, places, (len(study.signal.channels), study.signal.n_times)),
            labels=labels,
            subjects=np.broadcast_to(np.array(listing.subject), len(labels)),
            recordings=np.broadcast_to(np.array(listing.file), len(labels)),
            starts=starts,
        )


def extract_of(review: Review, site: SiteFolder) -> Extract:
    """Without its windows."""
    return Extract(
        problem=review.problem,
        skipped=review.skipped,
        warnings=review.warnings,
        keys_met=sorted(keys_met(review, site.settings)),
        likeness=likeness_of(review, site),
        channels=review.survey.channels if review.survey else None,
        sfreq=float(review.recording.raw.info["sfreq"]) if review.recording else None,
    )


def write_extract(folder: Path, review: Review, site: SiteFolder, study: Study | None) -> None:
    extract, plan = extract_of(review, site), review.plan
    with (folder / SIGNALS).open("wb") as file:
        if study and plan and review.recording and not review.problem:
            index = [extract.index]
            for batch in planned_windows(review.recording, plan, study):
                places = append_rows(file, np.asarray(batch.signals), study.signal.n_step)
                index.append(np.column_stack([batch.labels, batch.starts, places]))
            extract = replace(
                extract,
                fits=True,
                dropped=dict(plan.dropped),
                losses=plan.losses,
                interpolated=list(plan.channel_map.interpolated),
                index=np.concatenate(index),
                size=file.tell(),
            )
            file.flush()
            os.fsync(file.fileno())
    about = asdict(extract) | {"format": FORMAT, "index": extract.index.ravel().tolist()}
    (folder / _ABOUT).write_text(json.dumps(about), "utf-8")


def read_extract(folder: Path) -> Extract | None:
    """None if it is absent or damaged."""
    try:
        about = json.loads((folder / _ABOUT).read_bytes())
        if about.pop("format") != FORMAT or about["size"] != (folder / SIGNALS).stat().st_size:
            return None
        if own := about["likeness"]:
            about["likeness"] = Likeness(**own | {"spans": list(map(tuple, own["spans"]))})
        about["losses"] = [Loss(**loss) for loss in about["losses"]]
        return Extract(**about | {"index": np.array(about["index"], np.int64).reshape(-1, 3)})
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
