"""Filling the report's template."""

import jinja2

from server.report import wording
from server.report.plots import figures

_PROTOCOLS = {
    "loso": "leave one {unit} out",
    "adaptive": "subject-adaptive",
    "intra": "within each subject",
    "kfold": "cross-validation by {unit}",
    "holdout": "held-out {unit}s",
}


def render_report(results: wording.Json, study_toml: str) -> str:
    """A page with no script and nothing to fetch."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("server.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for name in ("percent", "percent_range", "points", "points_range", "p_value"):
        environment.filters[name] = getattr(wording, name)
    answer, reasons = wording.verdict(results)
    return environment.get_template("report.html.jinja").render(
        results,
        study_toml=study_toml,
        protocol_name=_PROTOCOLS[results["protocol"]].format(unit=results["split_by"]),
        answer=answer,
        reasons=reasons,
        against_local=wording.comparison(results, "local"),
        target_sentence=wording.target_data(results),
        figures=figures(results),
    )
