"""What the recordings show: by their names, one by one, or by their markers."""

from collections import Counter
from itertools import zip_longest
from typing import Any

from client.console.recordings.access import page, reading_of, saved, shown, token, typed
from client.console.recordings.words import some
from client.console.site import Site
from client.dataset.setup.changes import changing, stated
from client.dataset.setup.choices import classes_by_name, marker_counts, name_groups, own_words
from client.dataset.setup.reading import Reading
from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, Later, Page, Visit, link
from fedeeg.text import tidy


def labels(site: Site, visit: Visit) -> Page:
    reading = reading_of(site, visit)
    classes = {x.file: stated(x, reading.settings)["class"] for x in reading.site.listings}
    groups = name_groups(reading)
    whole = {file: label for file, label in classes.items() if isinstance(label, str)}
    shared = {word: {whole.get(file) for file in files} for word, files in groups.items()}
    return page(
        "labels",
        site,
        reading,
        shown=shown(visit, reading.files),
        classes=classes,
        groups=groups,
        labelled={word: own.pop() if len(own) == 1 else None for word, own in shared.items()},
        markers=marker_counts(reading),
        own_words=own_words(reading),
    )


def label_by_name(site: Site, visit: Visit) -> Done | Later:
    pairs = zip_longest(visit.texts("words"), map(tidy, visit.texts("class")), fillvalue="")
    if not (rules := [(words[:200], label) for words, label in pairs if label]):
        raise InputError("Type a class beside the files that it is for.")

    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            classes = classes_by_name(reading.files, rules)
            change.describe({file: {"class": label} for file, label in classes.items()})
        counts = (f"{some(n, 'file')} as {label}" for label, n in Counter(classes.values()).items())
        return Done("labels", f"Labelled {', '.join(counts)}.", {"files": len(classes)})

    return saved(site, visit, save)


def save_labels(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            classes = typed(visit, "class", reading.files)
            change.describe({file: {"class": tidy(own) or None} for file, own in classes.items()})
        here = link("labels", first=visit.text("first"), find=visit.text("find"))
        return Done(here, "The classes are saved.", {"files": len(classes)})

    return saved(site, visit, save)


def save_markers(site: Site, visit: Visit) -> Done | Later:
    def rule(name: str, label: str, reading: Reading) -> Any:
        """As site.toml has it."""
        row = token(name)
        if visit.flag(f"ends-{row}"):
            if label:
                raise InputError(f"{name} cannot both start {label} and only end a class.")
            return ""
        times = {
            key: number
            for key, title in (("delay", "The delay"), ("seconds", "The length"))
            if (number := visit.number(f"{key}-{row}", f"{title} of {name}"))
        }
        if times and not label and name not in reading.settings.markers:
            raise InputError(f"{name} has a time but no class. Type the class that it starts.")
        return {"class": label, **times} if label and times else label or None

    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            classes = typed(visit, "class", marker_counts(reading))
            change.set_markers({n: rule(n, tidy(own), reading) for n, own in classes.items()})
        return Done("labels", "The markers are saved.")

    return saved(site, visit, save)


def translate(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            meanings = typed(visit, "class", own_words(reading))
            change.set_classes({word: tidy(own) or None for word, own in meanings.items()})
        return Done("labels", "The study's words are saved.")

    return saved(site, visit, save)


VIEWS = {"labels": labels}
ACTIONS = {
    "label-by-name": label_by_name,
    "save-labels": save_labels,
    "save-markers": save_markers,
    "translate": translate,
}
