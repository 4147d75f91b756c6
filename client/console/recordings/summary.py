"""What was read, kept and dropped, and what is left to mend."""

from client.console.recordings.access import named, page, reading_of, saved, shown
from client.console.recordings.words import problems, some, unlabelled
from client.console.site import Site
from client.dataset.setup.changes import changing, missing_entries
from client.dataset.setup.reading import Reading
from fedeeg.pages.console.visits import Done, Later, Page, Visit


def summary(site: Site, visit: Visit) -> Page:
    reading = reading_of(site, visit)
    reviews, without = reading.reviews, unlabelled(reading)
    faults = problems(reading)
    faulty = {file for file, _ in faults}
    kinds = {
        "": reading.files,
        "problem": [f for f in reading.files if f not in reviews or f in faulty],
        "warning": [f for f in reading.files if f in reviews and reviews[f].warnings],
        "unlabelled": without,
    }
    only = visit.text("only") if visit.text("only") in kinds else ""
    return page(
        "summary",
        site,
        reading,
        shown=shown(visit, kinds[only]),
        only=only,
        problems=faults,
        has_joined=site.home.has_joined,
        unlabelled=without,
        missing=missing_entries(reading),
    )


def ignore(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        if not (files := named(visit.texts("file"), reading.site.entries)):
            return Done("recordings", "Nothing was changed. Tick the files to ignore first.")
        with changing(reading, visit.text("version")) as change:
            change.ignore(files)
        notice = f"{some(len(files), 'file')} will be ignored. Nothing was deleted."
        return Done("recordings", notice, {"files": len(files)})

    return saved(site, visit, save)


def use_again(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            [pattern] = named([visit.text("pattern")], reading.settings.ignore)
            change.use_again(pattern)
        return Done("recordings", f"{pattern} is no longer ignored.")

    return saved(site, visit, save)


def forget_missing(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            change.forget_missing()
        return Done("recordings", "The labels of the missing files have been removed.")

    return saved(site, visit, save)


VIEWS = {"recordings": summary}
ACTIONS = {"ignore": ignore, "use-again": use_again, "forget-missing": forget_missing}
