"""Filling a page's template. Users' text stays text."""

from functools import cache
from typing import Any

import jinja2

from fedeeg import formatting
from fedeeg.imports import ROOT


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ROOT),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for name in ("decimal", "percent", "percent_range", "points", "points_range", "p_value"):
        environment.filters[name] = getattr(formatting, name)
    return environment


def render(template: str, /, *values: Any, **more: Any) -> str:
    """`template` is a path such as `sim/report/report.html.jinja`, and extends the shell."""
    return _environment().get_template(template).render(*values, **more)
