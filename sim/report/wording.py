"""Results in words, for the page and the terminal alike. `results` is results.json."""

from collections.abc import Iterable

from fedeeg.aliases import Json
from fedeeg.formatting import points, points_range

_LEVEL = 0.05


def warnings_in(notes: Iterable[str]) -> list[str]:
    """The notes that must be seen before any figure is believed."""
    return [note for note in notes if note.startswith(("LEAKAGE", "WARNING"))]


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
        if not clear and local["interval"] and local["interval"][0] * local["interval"][1] > 0:
            reasons.append("That is not clear once the number of comparisons is allowed for.")
        if local["p_value_holm"] is None:
            answer = cannot
            reasons = [f"The test {unit}s are too few or too alike for a test.", *reasons]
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
