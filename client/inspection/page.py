"""Findings as one self-contained page. It shows signals, so it stays at the site."""

from client.inspection import wording
from client.inspection.findings import Json
from study.pages import templates


def render_page(findings: Json, pictures: dict[str, str], *, title: str) -> str:
    environment = templates("client.inspection")
    template = environment.get_template("page.html.jinja")
    return template.render(findings=findings, pictures=pictures, title=title, wording=wording)
