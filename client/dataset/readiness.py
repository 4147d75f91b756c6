"""What only the whole site shows: keys that fit nothing, and whether it can train."""

from collections import Counter
from collections.abc import Mapping

from client.dataset.diagnoses import two_diagnoses
from client.dataset.folder import SiteFolder
from client.dataset.review import Review
from client.dataset.site_file import SiteFile, squeezed
from client.eeg.channels import electrode
from client.eeg.marks import marker_key, marks_of
from fedeeg.errors import abridge
from study.schema import Study


def keys_met(review: Review, settings: SiteFile | None) -> set[str]:
    """The keys of [markers] and [channels] that mean something in this recording."""
    if review.raw is None or settings is None:
        return set()
    markers = {name for mark in marks_of(review.raw) for name in mark.keys}
    channels = set(map(_bare, review.raw.ch_names))
    return {f"marker {key}" for key in settings.markers if marker_key(key) in markers} | {
        f"channel {old}"
        for old, new in settings.channels.items()
        if {_bare(old), _bare(electrode(new) or old)} & channels
    }


def _bare(channel: str) -> str:
    return squeezed(channel).removeprefix("eeg.")


def site_warnings(site: SiteFolder, met: set[str]) -> list[str]:
    """A key that fits nothing is usually a typing error, and would change the labels unseen."""
    if site.settings is None:
        return site.warnings
    return site.warnings + [
        f"No recording has the {kind} {abridge(map(repr, unmet))}, which site.toml names."
        for kind, keys in (("marker", site.settings.markers), ("channel", site.settings.channels))
        if (unmet := [key for key in keys if f"{kind} {key}" not in met])
    ]


def misfits(
    site: SiteFolder, problems: list[str], windows: Mapping[str, Counter[str]], study: Study | None
) -> list[str]:
    """All that keeps the site from training, given its files' problems and subjects' windows."""
    if site.settings is None:
        return [f"{site.path} has no site.toml. Draft one with: fedeeg-site init FOLDER"]
    if found := site.problems + problems:
        return found
    classes = sum(windows.values(), Counter())
    if classes and study and study.level == "subject":  # one class is then enough
        return two_diagnoses({subject: list(+own) for subject, own in windows.items()})
    if len(classes) < 2:
        has = f"one class only ({next(iter(classes))})" if classes else "no usable, labelled window"
        level = ' A study of diagnoses should set level = "subject".' * bool(site.patients)
        return [f"The site has {has}. Training needs two of the study's classes.{level}"]
    return []
