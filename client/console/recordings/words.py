"""A site's state in words, for somebody who has this console and no editor."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from numpy import format_float_positional

from client.dataset.listing import Listing
from client.dataset.setup.reading import Reading
from fedeeg.errors import abridge
from fedeeg.text import fold

_HERE = "on the recording's page"
# The readers tell a terminal's user which key to write.
_REMEDIES = {
    r" as sfreq under \[\[recordings\]\] in site\.toml, or with --sfreq": f" {_HERE}",
    r"In site\.toml, give its sfreq, and its channels as in .*": f"Give them and its rate {_HERE}.",
    r" as variable under \[\[recordings\]\] in site\.toml": f" {_HERE}",
    r"sfreq in site\.toml": f"rate {_HERE}",
    r'unit in site\.toml, as in unit = "\w+"': f"unit {_HERE}",
    r"under \[channels\] in site\.toml": _HERE,
    r"under \[classes\] in site\.toml|(?<=Label it )in site\.toml or the sheet": "under Labels",
    r"(?<=subject )in site\.toml|(?<=Give it one )in site\.toml or the sheet": "under People",
    r"The key diagnosis in site\.toml names another": "You can name another under Sheet",
    r"Mend the key sheet in site\.toml": "Choose another under Sheet",
    r"Give its columns(?= those headings)": "Name the diagnosis column, or give its columns",
    r"site\.toml ignores it": "You chose to ignore it",
}


@dataclass(frozen=True)
class Verdict:
    is_ready: bool
    text: str
    page: str = ""  # on which to go on
    step: str = ""


def plain(reading: Reading, message: str, *, on_its_page: bool = False) -> str:
    message = message.replace(f"{reading.site.path}{os.sep}", "")
    for written, remedy in _REMEDIES.items():
        message = re.sub(written, remedy, message)
    return message.replace(_HERE, "below") if on_its_page else message


def some(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def windows_by_class(reading: Reading) -> Counter[str]:
    return sum(map(Counter, reading.findings["windows"].values()), Counter())


def unlabelled(reading: Reading) -> list[str]:
    """Those that were read, and of which no part has a class."""
    return [
        file
        for file, review in reading.reviews.items()
        if review.recording and not (review.recording.spans and reading.site.settings)
    ]


def problems(reading: Reading) -> list[tuple[str | None, str]]:
    """Each with its file, if it has one. A matrix that lacks its rate or channels is one too."""
    skipped = (one for one in reading.findings["skipped"] if one["file"] in reading.guesses)
    return [(one["file"], one["error"]) for one in reading.findings["problems"]] + [
        (one["file"], f"{one['file']}: {one['reason']}") for one in skipped
    ]


def verdict(reading: Reading) -> Verdict:
    faults, classes = problems(reading), windows_by_class(reading)
    people = len(reading.findings["windows"])
    if not reading.files:
        return Verdict(False, "This folder has no recording to use. Copy some into it, and reload.")
    if not reading.site.settings and not faults:
        found = f"Found {some(len(reading.files), 'recording')}."
        if reading.sheets:
            return Verdict(
                False, f"{found} A sheet may say whose they are.", "sheet", "Use the sheet"
            )
        return Verdict(False, f"{found} Next, say whose they are.", "people", "Check the people")
    if reading.sheet_fault:
        return Verdict(False, "The sheet cannot be used.", "sheet", "Choose the sheet")
    if faults:
        text = f"{some(len(faults), 'problem')} must be mended first."
        return Verdict(False, text, "recordings", "See what to mend")
    if not classes:
        text = "No usable part of a recording has a class yet."
        return Verdict(False, text, "labels", "Label the recordings")
    if len(classes) == 1 and not reading.site.patients:
        text = f"Only {next(iter(classes))} is labelled. Most studies need two classes."
        return Verdict(False, text, "labels", "Label the recordings")
    has = f"{some(people, 'person', 'people')} and {some(len(classes), 'class', 'classes')}"
    return Verdict(True, f"The site has {has}.")


def foreign(own: Iterable[str], classes: Sequence[str]) -> list[str]:
    """The words that are none of a study's classes, if there is a study."""
    return [word for word in own if classes and fold(word) not in map(fold, classes)]


def number(value: float | None) -> str:
    """For a field, with every digit, so that saving it again changes nothing."""
    return format_float_positional(value, trim="-") if value else ""


def ranges(listing: Listing) -> str:
    parts = (
        f"{one.label} from {one.start:g} s" + (f" to {one.end:g} s" if one.end else "")
        for one in listing.ranges
    )
    return abridge(parts, 4)
