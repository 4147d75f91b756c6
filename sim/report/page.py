"""Filling the report's template."""

from client.eeg.cleaning.losses import cells
from fedeeg.aliases import Json
from fedeeg.pages.templates import render
from sim.report import wording
from sim.report.plots import figures
from study.diagnosis.wording import auc_text
from study.target_data import target_data_sentence

_PROTOCOLS = {
    "loso": "leave one {unit} out",
    "adaptive": "subject-adaptive",
    "intra": "within each subject",
    "kfold": "cross-validation by {unit}",
    "leave-site-out": "leave one site out",
    "holdout": "held-out {unit}s",
}


def render_report(results: Json, study_toml: str) -> str:
    """A page with no script and nothing to fetch."""
    answer, reasons = wording.verdict(results)
    return render(
        "sim/report/report.html.jinja",
        {"level": "window", "dropped": {}, "own": []} | results,
        auc_text=auc_text,
        loss_cells=cells,
        study_toml=study_toml,
        protocol_name=_PROTOCOLS[results["protocol"]].format(unit=results["split_by"]),
        warnings=wording.warnings_in(results["notes"]),
        answer=answer,
        reasons=reasons,
        against_local=wording.comparison(results, "local"),
        target_sentence=target_data_sentence(results["target_data"], results["split_by"]),
        figures=figures(results),
    )
