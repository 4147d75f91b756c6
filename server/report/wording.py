"""Results in words, for the page and the terminal alike. `results` is results.json."""

from collections.abc import Sequence
from typing import Any

Json = dict[str, Any]

_LEVEL = 0.05
_TARGET_DATA = {
    "none": "none. Nothing of a test {unit} informed the model or its input.",
    "unlabelled": "unlabelled. Each test {unit}'s own signal was used; no label was read.",
    "labelled": "labelled. Part of each test {unit}, apart in time from the part that was scored, "
    "was trained on.",
}


def percent(value: float | None) -> str:
    return "–" if value is None else f"{value:.1%}"


def percent_range(interval: Sequence[float] | None) -> str:
    return "–" if interval is None else f"{100 * interval[0]:.1f} to {100 * interval[1]:.1f}"


def points(value: float) -> str:
    return f"{100 * value:+.1f}" if round(100 * value, 1) else "0.0"


def points_range(interval: Sequence[float] | None) -> str:
    return "–" if interval is None else f"{points(interval[0])} to {points(interval[1])}"


def p_value(p: float | None) -> str:
    return "–" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def target_data(results: Json) -> str:
    unit = results["split_by"]
    return f"Data used of test {unit}s: " + _TARGET_DATA[results["target_data"]].format(unit=unit)


def comparison(results: Json, against: str) -> Json | None:
    """The federated arm against another."""
    pairs = {(found["arm"], found["against"]): found for found in results["comparisons"]}
    return pairs.get(("federated", against))


def verdict(results: Json) -> tuple[str, list[str]]:
    """Did federating help? The answer, and the sentences that back it."""
    local, unit = comparison(results, "local"), results["split_by"]
    cannot = "This run cannot say whether federating helps."
    if results["protocol"] == "intra":
        return cannot, ["Each model saw one subject only. Use loso or kfold for that."]
    if all(len(fold["training_windows"]) == 1 for fold in results["folds"].values()):
        answer, reasons = cannot, ["Only one site trained, so nothing was shared."]
    elif local is None:
        answer, reasons = cannot, ["That takes both arms: --arms federated,local."]
    else:
        clear = local["p_value_holm"] is not None and local["p_value_holm"] < _LEVEL
        direction = "Federating helped." if local["difference"] > 0 else "Federating did harm."
        answer = direction if clear else "Federating made no clear difference."
        gains = [site["difference"] for site in local["sites"].values()]
        tested = local["better"] + local["same"] + local["worse"]
        reasons = [
            _gap(local, "Against each site training alone"),
            f"It was better for {sum(gain > 1e-12 for gain in gains)} of {len(gains)} sites and "
            f"{local['better']} of {tested} {unit}s (worse for {local['worse']}).",
        ]
        if local["p_value_holm"] is None:
            answer, reasons = (
                cannot,
                [f"The test {unit}s are too few or too alike for a test.", *reasons],
            )
        if borrowed := len(results["borrowed"]):
            answer = cannot if 2 * borrowed > tested else answer
            reasons.append(f"For {borrowed} of them, alone means with another site's model.")
    if pooled := comparison(results, "pooled"):
        reasons.append(_gap(pooled, "Against pooling all recordings in one place"))
    if adapted := comparison(results, "federated before adaptation"):
        reasons.append(_gap(adapted, "After adapting to each subject, against before"))
    return answer, reasons


def _gap(found: Json, lead: str) -> str:
    interval = found["interval"]
    doubt = f"95% interval {points_range(interval)}" if interval else "too few for an interval"
    return f"{lead}: {points(found['difference'])} points ({doubt})."
