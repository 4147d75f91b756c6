"""One recording: its facts and traces, and all that can be said of it."""

import re
from itertools import zip_longest
from pathlib import PurePosixPath
from typing import Any

from client.console.recordings.access import named, page, reading_of, saved, token
from client.console.recordings.words import some
from client.console.site import Site
from client.dataset.setup.changes import changing, stated_of
from client.dataset.setup.reading import Reading, picture_of
from client.dataset.site_file import Key
from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, Later, Page, Visit, link
from fedeeg.text import tidy


def _alike(reading: Reading, file: str) -> list[str]:
    """The recordings of its kind."""
    ending = PurePosixPath(file).suffix.lower()
    return sorted({file, *(other for other in reading.files if other.lower().endswith(ending))})


def recording(site: Site, visit: Visit) -> Page:
    reading = reading_of(site, visit)
    [file] = named([visit.text("file")], reading.site.entries)
    review, picture = reading.reviews.get(file), None
    if review and review.survey and review.survey.channels:
        key = "picture", file, repr((review.listing.hints, review.survey.std_uv))
        picture = visit.slow(key, "Drawing the recording", lambda job: picture_of(reading, file))
    files = reading.files if file in reading.files else [file]
    place = files.index(file)
    return page(
        "recording",
        site,
        reading,
        file=file,
        review=review,
        found=next((one for one in reading.findings["recordings"] if one["file"] == file), None),
        picture=picture,
        stated=stated_of(reading, file),
        alike=_alike(reading, file),
        before=files[:place][-1:],
        after=files[place + 1 :][:1],
    )


def _seconds(text: str) -> float:
    """From 90, 90.5, 1:30 or 0:01:30."""
    if not re.fullmatch(r"\d{1,7}(:[0-5]\d){0,2}(\.\d+|,\d\d?)?", text):
        raise InputError(
            f"{text[:30]!r} is not a time. Write seconds as in 90.5, or 1:30 for minutes."
        )
    parts = text.replace(",", ".").split(":")
    return sum(float(part) * 60**n for n, part in enumerate(reversed(parts)))


def _class(visit: Visit) -> Any:
    rows = zip_longest(*map(visit.texts, ("start", "end", "range")), fillvalue="")
    ranges = []
    for start, end, label in filter(any, rows):
        if not tidy(label):
            raise InputError("A time range has no class. Type one, or empty its times.")
        times = {"start": _seconds(start or "0")} | ({"end": _seconds(end)} if end else {})
        ranges.append(times | {"class": tidy(label)})
    if ranges and visit.text("class"):
        raise InputError(
            "Give a class for the whole recording or time ranges, and empty the other."
        )
    return ranges or tidy(visit.text("class")) or None


def describe(site: Site, visit: Visit) -> Done | Later:
    label = _class(visit)

    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            [file] = named([visit.text("file")], reading.site.entries)
            files = _alike(reading, file) if visit.flag("alike") else [file]
            wanted: dict[str, dict[Key, Any]] = {one: {"class": label} for one in files}
            wanted[file]["subject"] = tidy(visit.text("subject")) or None
            change.describe(wanted)
        return _done(file, files)

    return saved(site, visit, save)


def _channels(text: str) -> Any:
    """Names in order, or pairs such as `EEG 1 = Fp1`."""
    if "=" not in text:
        return re.findall(r"[^\s,;\"'\[\]]+", text) or None
    pairs = [part.rpartition("=") for part in re.split(r"[\n,;]", text) if part.strip()]
    if odd := [new for old, _, new in pairs if not old.strip()]:
        raise InputError(f"Write {odd[0].strip()[:30]!r} like the other channels, as in 1 = Fp1.")
    return {tidy(old): tidy(new) for old, _, new in pairs}


def hint(site: Site, visit: Visit) -> Done | Later:
    if re.fullmatch(r"[1-9]\d?[.,]\d{3}", rate := visit.text("sfreq")):
        raise InputError(f"{rate} could hold thousands or decimals. Write a thousand as 1000.")
    given: dict[Key, Any] = {
        "sfreq": visit.number("sfreq", "The sampling rate"),
        "unit": visit.text("unit") or None,
        "variable": visit.text("variable") or None,
        "channels": _channels(visit.text("channels")),
    }

    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            [file] = named([visit.text("file")], reading.site.entries)
            files = _alike(reading, file) if visit.flag("alike") else [file]
            # A field that was empty and stays so must not clear what other files were given.
            before = stated_of(reading, file)
            values = {k: v for k, v in given.items() if v is not None or before[k]}
            change.describe(dict.fromkeys(files, values))
        return _done(file, files)

    return saved(site, visit, save)


def _done(file: str, files: list[str]) -> Done:
    notice = f"Saved for {some(len(files), 'recording')}."
    return Done(link("recording", file=token(file)), notice, {"files": len(files)})


VIEWS = {"recording": recording}
ACTIONS = {"describe-recording": describe, "read-as": hint}
