"""The tables as Markdown. Each carries its own labels, since people paste them one at a time."""

import re
from collections.abc import Iterable

from fedeeg.aliases import Json
from sim.reproduce.report import wording


def render_markdown(contents: Json) -> str:
    label = wording.label(contents)
    blocks = [
        f"<!-- fedeeg reproduction, format {contents['format']} -->",
        f"# {_inert(contents['citation'])}",
        *(f"**{heading}** {sentence}" for heading, sentence in wording.warnings(contents)),
        "    " + " ".join(contents["command"].splitlines()),
        _bullets(f"{key}: {text}" for key, text in wording.facts(contents).items()),
    ]
    for table in contents["tables"]:
        caption = f"**{label}.** " * bool(label) + _inert(wording.note(table))
        blocks += [f"## {_inert(table['title'])}", _table(table), caption.strip()]
    if remarks := _bullets([wording.leak_warning(contents), *contents["departures"]]):
        blocks += ["## Read this with the result", remarks]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _table(table: Json) -> str:
    rows = [[" ".join(cell) for cell in row] for row in wording.shown_rows(table)]
    head, *body = (f"| {' | '.join(map(_inert, row))} |" for row in [table["columns"], *rows])
    rule = "".join("|---" if is_text else "|--:" for is_text in wording.text_columns(table))
    return "\n".join([head, rule + "|", *body])


def _bullets(texts: Iterable[str]) -> str:
    return "\n".join(f"- {_inert(text)}" for text in texts if text)


def _inert(text: str) -> str:
    """A class or site may be named like markup."""
    return re.sub(r"[\\`*_\[\]|~$]|<(?=[^\s\d])|&(?=\S)", r"\\\g<0>", " ".join(text.split()))
