"""What only the whole site shows: keys that fit nothing, and whether it can train."""

from collections import Counter
from collections.abc import Mapping

from client.dataset.diagnoses import two_diagnoses
from client.dataset.folder import SiteFolder
from client.dataset.review import Review
from client.dataset.site_file import squeezed
from client.eeg.channels import electrode
from client.eeg.marks import marker_key, marks_of
from fedeeg.errors import abridge
from study.schema import Study


def names_in(review: Review) -> set[str]:
    """Every name by which site.toml could mean one of this recording's markers or channels."""
    if review.raw is None:
        return set()
    markers = {f"marker {name}" for mark in marks_of(review.raw) for name in mark.keys}
    return markers | {
        f"channel {squeezed(name).removeprefix('eeg.')}" for name in review.raw.ch_names
    }


def site_warnings(site: SiteFolder, names: set[str]) -> list[str]:
    """A key that fits nothing is usually a typing error, and would change the labels unseen."""
    if site.settings is None:
        return site.warnings
    markers = [key for key in site.settings.markers if f"marker {marker_key(key)}" not in names]
    channels = [
        old
        for old, new in site.settings.channels.items()
        if not {f"channel {squeezed(n).removeprefix('eeg.')}" for n in (old, electrode(new) or old)}
        & names
    ]
    return site.warnings + [
        f"No recording has the {kind} {abridge(map(repr, keys))}, which site.toml names."
        for kind, keys in (("marker", markers), ("channel", channels))
        if keys
    ]


def misfits(
    site: SiteFolder, problems: list[str], windows: Mapping[str, Counter[str]], study: Study | None
) -> list[str]:
    """All that keeps the site from training, given its files' problems and subjects' windows."""
    if site.settings is None:
        return [f"{site.path} has no site.toml. Draft one with: python -m client init FOLDER"]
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
