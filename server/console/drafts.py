"""Drafting a study or a query from a few questions, or adding its file."""

import re
from typing import TYPE_CHECKING

from fedeeg.errors import InputError
from fedeeg.pages.console.visits import Done, Page, Visit, link
from server.console.desk import Desk
from server.planning.catalogue import Entry
from study.spectrum import BANDS

if TYPE_CHECKING:
    from server.planning.draft import Answers


def questions(desk: Desk, visit: Visit) -> Page:
    desk.require_loaded(visit)
    from server.planning.draft import DEVICES, suggested

    values = {
        "kind": "query" if visit.text("kind") == "query" else "study",
        "common": suggested(desk.federation),
        "devices": DEVICES,
        "bands": BANDS,
        "count": len(desk.federation.roster.admitted()),
    }
    return Page("server/console/templates/draft.html.jinja", values, tab="studies")


def whole_number(visit: Visit, name: str, label: str) -> int | None:
    if (number := visit.number(name, label)) is not None and not number.is_integer():
        raise InputError(f"{label} must be a whole number.")
    return None if number is None else int(number)


def _names(text: str, *separators: str) -> list[str]:
    """Parted by the first separator that occurs, so that a name can hold a later one."""
    separator = next((one for one in separators if re.search(one, text)), separators[0])
    return [name.strip(" \r,;") for name in re.split(separator, text) if name.strip(" \r,;")]


def _answers(visit: Visit) -> "Answers":
    from server.planning.draft import Answers

    device, masking = visit.text("device"), visit.text("masking")
    return Answers(
        classes=_names(visit.text("classes"), "\n", "[,;]"),
        level=visit.text("level") or None,
        device=device or None,
        channels=[] if device else _names(visit.text("channels"), "[,;\n]", r"\s"),
        model=visit.text("model") or None,
        epsilon=visit.number("epsilon", "Epsilon"),
        shared_noise=masking == "shared-noise",
        masked=bool(masking),
        min_group=whole_number(visit, "min_group", "The fewest sites in a sum"),
        rounds=whole_number(visit, "rounds", "Rounds"),
        seed=whole_number(visit, "seed", "The seed"),
        events=visit.text("trials") == "events",
        measures=visit.texts("measures"),
    )


def _shown(desk: Desk, entry: Entry) -> Done:
    is_new = entry.state(desk.status) == "draft"
    known = f"This {entry.kind} exists already. To repeat it as a new one, give it another seed."
    return Done(
        link("study", hash=entry.name), "" if is_new else known, {"study": entry.proposal.hash}
    )


def draft(desk: Desk, visit: Visit) -> Done:
    """Not in the background, so that a refusal leaves the answers in their form."""
    desk.require_loaded()
    from server.planning.draft import draft, query_tables, study_tables

    answers, is_query = _answers(visit), visit.text("kind") == "query"
    if is_query and not answers.measures:
        raise InputError("Tick at least one measure.")
    tables = query_tables(answers) if is_query else study_tables(answers)
    return _shown(desk, draft(desk.federation, tables))


def upload(desk: Desk, visit: Visit) -> Done:
    if not (file := visit.upload("file")):
        raise InputError("Choose the study's or the query's file.")
    desk.require_loaded()
    from server.planning.draft import add_upload

    start = visit.upload("start")
    content = start.content if start else None
    return _shown(desk, add_upload(desk.federation, file.name, file.content, content))


VIEWS = {"draft": questions}
ACTIONS = {"draft": draft, "upload": upload}
