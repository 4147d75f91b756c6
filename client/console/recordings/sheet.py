"""The label sheet or patient list, and the site's name."""

from contextlib import nullcontext

from client.console.recordings.access import named, page, reading_of, saved
from client.console.site import Site
from client.dataset.setup.changes import added_sheet, changing
from client.dataset.setup.choices import tables_of
from client.dataset.setup.reading import Reading
from fedeeg.pages.console.visits import Done, Later, Page, Visit
from fedeeg.text import tidy


def sheet(site: Site, visit: Visit) -> Page:
    reading = reading_of(site, visit)
    return page("sheet", site, reading, tables=tables_of(reading))


def choose_sheet(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        chosen = named([one for one in visit.texts("sheet") if one], tables_of(reading))
        upload = visit.upload("upload")
        with (
            added_sheet(site.folder, upload.name, upload.content)
            if upload
            else nullcontext(chosen[0] if chosen else None) as name,
            changing(reading, visit.text("version")) as change,
        ):
            change.choose_sheet(name, tidy(visit.text("diagnosis")) or None)
        notice = f"{name} is now used." if name else "No sheet is used."
        return Done("recordings", notice, {"uploaded": bool(upload)})

    return saved(site, visit, save)


def name_site(site: Site, visit: Visit) -> Done | Later:
    def save(reading: Reading) -> Done:
        with changing(reading, visit.text("version")) as change:
            change.set_name(tidy(visit.text("name")) or None)
        return Done("recordings", "The site's name is saved.")

    return saved(site, visit, save)


VIEWS = {"sheet": sheet}
ACTIONS = {"choose-sheet": choose_sheet, "name-site": name_site}
