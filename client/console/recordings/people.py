"""Whose each recording is."""

from client.console.recordings.access import page, reading_of, saved, shown, typed
from client.console.recordings.words import some
from client.console.site import Site
from client.dataset.setup.changes import changing
from client.dataset.setup.choices import people_by
from client.dataset.setup.reading import Reading
from client.dataset.subjects.guess import doubts_of
from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, Later, Page, Visit, link
from fedeeg.text import tidy


def people(site: Site, visit: Visit) -> Page:
    reading = reading_of(site, visit)
    # With a sheet, a guess could give a file to somebody else in it.
    guessed = {} if reading.settings.sheet else {f: reading.guesses[f] for f in reading.unchecked}
    subjects = {file: guess.subject for file, guess in guessed.items()}
    subjects |= {one.file: one.subject for one in reading.site.listings if one.subject}
    return page(
        "people",
        site,
        reading,
        shown=shown(visit, reading.files),
        subjects=subjects,
        guessed=guessed,
        doubts=doubts_of(dict(sorted(guessed.items()))),
    )


def save_people(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            subjects = typed(visit, "subject", reading.files)
            change.describe(
                {file: {"subject": tidy(own) or None} for file, own in subjects.items()}
            )
        following = link("people", first=visit.text("next"), find=visit.text("find"))
        notice = f"The people of {some(len(subjects), 'recording')} are saved."
        return Done(following if visit.flag("next") else "labels", notice, {"files": len(subjects)})

    return saved(site, visit, save)


def name_people(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            if not (subjects := people_by(reading, visit.text("by"))):
                raise InputError("No recording lies in a folder of its own. Choose another way.")
            change.describe({file: {"subject": own} for file, own in subjects.items()})
        count = some(len(set(subjects.values())), "person", "people")
        notice = f"{some(len(subjects), 'recording')} now belong to {count}. Check them below."
        return Done("people", notice, {"files": len(subjects)})

    return saved(site, visit, save)


VIEWS = {"people": people}
ACTIONS = {"save-people": save_people, "name-people": name_people}
