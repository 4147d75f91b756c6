"""A whole site's windows, people and contents, from the extracts of its recordings."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from client.dataset.cache.store import Kept, extracts
from client.dataset.duplicates import Twins, marks_of
from client.dataset.folder import SiteFolder
from client.dataset.readiness import misfits, site_warnings
from client.dataset.site_file import FILE_NAME
from client.eeg.cleaning.losses import Loss
from client.eeg.windows import Windows, concatenate, no_windows
from fedeeg.aliases import Json
from fedeeg.disk_array import loaded_if_small
from fedeeg.errors import InputError
from study.schema import Study

_LISTED_PROBLEMS = 10


@dataclass(frozen=True, kw_only=True)
class SiteData:
    stored: Windows  # whose signals are on disk
    dropped: dict[str, int]  # windows, by reason
    losses: list[Loss]
    interpolated: dict[str, int]  # recordings, by channel
    warnings: list[tuple[str, str]]  # file and text
    fingerprints: dict[str, dict[str, list[float]]]  # by file and channel
    owners: dict[str, str]  # the subjects of those files
    misfits: list[str]  # what a site that is not `strict` left out, or lacks

    @cached_property
    def windows(self) -> Windows:
        return replace(self.stored, signals=loaded_if_small(self.stored.signals))

    @property
    def marks(self) -> dict[str, set[str]]:
        """Of each subject's recordings, as a base keeps them."""
        marks: dict[str, set[str]] = defaultdict(set)
        for file, own in self.fingerprints.items():
            marks[self.owners[file]].update(marks_of(own))
        return marks


def _without_duplicates(recordings: list[Kept]) -> Iterator[Kept]:
    """Each in its place, but a duplicate with a warning and no window."""
    twins = Twins()
    for one in recordings:
        extract = one.extract
        if duplicate := twins.judge(one.listing, extract.likeness):
            extract = replace(
                extract,
                warnings=[*extract.warnings, duplicate.warning],
                problem=duplicate.problem or extract.problem,
                dropped={"duplicate": len(extract.index)},
                losses=[],
                index=extract.index[:0],
            )
        yield replace(one, extract=extract)


def site_data(site: SiteFolder, study: Study, *, strict: bool = True) -> SiteData:
    """Unless `strict`, recordings that do not fit the study are left out, even if none remains."""
    recordings = list(_without_duplicates(extracts(site, study))) if site.settings else []
    fitting = [one for one in recordings if one.extract.fits and not one.extract.problem]
    used = [one for one in fitting if len(one.extract.index)]
    kept: dict[str, Counter[str]] = defaultdict(Counter)
    for one in fitting:
        kept[one.listing.subject or ""] += one.extract.counts(study)
    if (found := misfits(site, _problems(recordings), kept, study)) and strict:
        raise _not_ready(site, found)
    met = {key for one in recordings for key in one.extract.keys_met}
    warnings = [(FILE_NAME, text) for text in site_warnings(site, met)]
    warnings += [(file, f"Not read. {why}") for file, why in site.skipped.items()]
    for one in recordings:
        skipped = [f"Not read. {one.extract.skipped}"] * bool(one.extract.skipped)
        warnings += [(one.listing.file, text) for text in one.extract.warnings + skipped]
    parts = [one.extract.windows(one.listing, one.part, study) for one in used]
    return SiteData(
        stored=concatenate(parts) if parts else no_windows(study),
        dropped=dict(sum((Counter(one.extract.dropped) for one in fitting), Counter())),
        losses=[loss for one in fitting for loss in one.extract.losses],
        interpolated=dict(Counter(name for one in used for name in one.extract.interpolated)),
        warnings=warnings,
        fingerprints={
            one.listing.file: own.fingerprints for one in used if (own := one.extract.likeness)
        },
        owners={one.listing.file: one.listing.subject or "" for one in used},
        misfits=found,
    )


def site_people(site: SiteFolder) -> list[str]:
    """Who has a recording. Raises for the faults that depend on no study, query or label."""
    recordings = list(_without_duplicates(extracts(site, None, labelled=False)))
    if (problems := _problems(recordings)) or site.problems or not site.settings:
        raise _not_ready(site, misfits(site, problems, {}, None))
    return sorted({one.listing.subject or "" for one in recordings if one.extract.channels})


def site_contents(site: SiteFolder) -> Json:
    """The `problems`, and the subject, classes, channels and rate of the `recordings`."""
    recordings = list(_without_duplicates(extracts(site, None)))
    return {
        "problems": _problems(recordings),
        "recordings": [
            {
                "subject": one.listing.subject or "",
                "channels": own.channels,
                "classes": own.classes,
                "sfreq": own.sfreq,
            }
            for one in recordings
            if (own := one.extract).sfreq
        ],
    }


def _problems(recordings: list[Kept]) -> list[str]:
    return [one.extract.problem for one in recordings if one.extract.problem]


def _not_ready(site: SiteFolder, found: list[str]) -> InputError:
    more = [f"and {len(found) - _LISTED_PROBLEMS} more"] * (len(found) > _LISTED_PROBLEMS)
    listed = "".join(f"\n- {text}" for text in found[:_LISTED_PROBLEMS] + more)
    return InputError(
        f"The site {site.name} is not ready:{listed}\n"
        f"For details, run fedeeg-site inspect on {site.path}"
    )
