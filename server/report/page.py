"""Filling the report's template."""

from server.report import wording
from server.report.plots import figures
from study.pages import templates

_PROTOCOLS = {
    "loso": "leave one {unit} out",
    "adaptive": "subject-adaptive",
    "intra": "within each subject",
    "kfold": "cross-validation by {unit}",
    "leave-site-out": "leave one site out",
    "holdout": "held-out {unit}s",
}


def render_report(results: wording.Json, study_toml: str) -> str:
    """A page with no script and nothing to fetch."""
    environment = templates("server.report")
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
