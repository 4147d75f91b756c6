"""Scores over people in plain words, for pages and terminals alike."""

from collections.abc import Sequence

from fedeeg.aliases import Json
from fedeeg.formatting import percent, percent_range

_TELLING = 0.08  # above chance; dealing people evenly leaves a few points
HARMONISED = (
    "The sites' signals differ beyond their diagnoses, so each site was centred on its own people."
)
UNCALIBRATED = "The probabilities are not calibrated, so trust only their order."


def auc_text(scores: Json, key: str) -> str:
    value, interval = scores[key], scores[f"{key}_interval"]
    doubt = " ({:.2f} to {:.2f})".format(*interval) if interval else ""
    return "–" if value is None else f"{value:.2f}{doubt}"


def site_warning(scores: Json, site_alone: Json, n_classes: int) -> str | None:
    """If the headline could be the sites' doing."""
    alone, within = site_alone["balanced_accuracy"], scores["within_site_auc_interval"]
    if alone < 1 / n_classes + _TELLING:
        return None
    start = (
        "WARNING: the sites differ in their share of patients, so knowing only a person's site "
        f"would score {percent(alone)}."
    )
    if scores["within_site_auc"] is None:
        return (
            f"{start} No site has tested people of two classes, so nothing shows whether the model "
            "recognises the diagnosis or only the site."
        )
    auc = f"Within sites the AUC is {auc_text(scores, 'within_site_auc')}"
    if not within or within[0] <= 0.5:
        return (
            f"{start} {auc}, which could be chance. The result could be the site's doing, and is "
            "no evidence that the model recognises the diagnosis."
        )
    return (
        f"{start} {auc}, so the model does tell people of one site apart. Part of the headline "
        "could still be the site's doing: quote the AUC within sites beside it."
    )


def summary_lines(scores: Json, classes: Sequence[str]) -> list[str]:
    """Of a federation's cross-validation."""
    accuracy, interval = percent(scores["balanced_accuracy"]), percent_range(scores["interval"])
    lines = [
        f"Cross-validation over {scores['people']} people: balanced accuracy {accuracy} "
        f"(95% interval {interval}).",
        f"AUC {auc_text(scores, 'auc')}, and within sites {auc_text(scores, 'within_site_auc')}.",
        site_warning(scores, scores["site_alone"], len(classes)),
    ]
    return [line for line in lines if line]


def confound_lines(results: Json, accuracy: float | None) -> list[str]:
    """What age and sex alone would score, beside a model's `accuracy`."""
    lines = []
    for key in ("age", "sex"):
        if own := results.get(f"{key}_alone"):
            alone = own["balanced_accuracy"]
            line = f"{key} alone would score {percent(alone)}, over {own['people']} people."
            is_telling = alone >= 1 / len(results["classes"]) + _TELLING
            if is_telling and accuracy is not None and alone >= accuracy - _TELLING:
                lines.append(f"WARNING: {line} The model may have learned little more than that.")
            else:
                lines.append(line.capitalize())
    return lines
