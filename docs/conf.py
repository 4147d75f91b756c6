"""Sphinx's settings. The pages are plain Markdown, so that they read well in the repository."""

import re
from typing import Any

project = "fedeeg"
extensions = ["myst_parser"]
myst_heading_anchors = 3
nitpicky = True
html_theme = "furo"
html_title = "The fedeeg manual"
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file may not fetch them
html_static_path = ["theme"]
html_css_files = ["manual.css"]


def add_navigation(_app: Any, page: str, source: list[str]) -> None:
    """The sidebar repeats the lists of index.md, and so must name every page."""
    if page == "index":
        for section in source[0].split("\n## ")[1:]:
            caption = section.partition("\n")[0]
            pages = "".join(
                f"{title} <{path}>\n" for title, path in re.findall(r"\[(.+)]\((.+)\.md\)", section)
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", add_navigation)
