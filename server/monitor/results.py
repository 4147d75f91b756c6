"""A deployed study's results.json, from what the sites chose to tell."""

import math
from collections.abc import Collection, Mapping

from scipy import stats

from fedeeg import VERSION
from fedeeg.aliases import Json
from server.monitor.status import Progress
from study.diagnosis.scores import wilson
from study.privacy.accounting import spent
from study.schema import Study

FORMAT = 1


def results_of(progress: Progress) -> Json:
    study, scores = progress.study, progress.cross_validation
    validated = Study.model_validate(study)
    scored = {name: own for name, own in sorted(progress.delivered.items()) if own}
    arms = {"federated": _arm(scored, "shared"), "local": _arm(scored, "local")} if scored else {}
    if scored:
        arm = arms["federated"]
        if validated.level == "subject":  # each person is right or wrong
            arm["interval"] = wilson(arm["balanced_accuracy"], arm["n_subjects"])
        else:
            arm["interval"] = _interval(scored.values(), arm)
    return {
        "format": FORMAT,
        "dataset": "real sites",
        "synthetic": False,
        "model": study["model"]["name"],
        "protocol": "holdout",
        "target_data": validated.target_data,
        "privacy": spent(validated, len(progress.rounds)),
        "classes": study["classes"],
        "level": validated.level,
        "arms": arms,
        **({"cross_validation": scores, "site_alone": scores["site_alone"]} if scores else {}),
        "rounds": [record.model_dump() for record in progress.rounds],
        "faults": [fault.model_dump() for fault in progress.faults],
        "delivered": sorted(progress.delivered),
        "study": study,
        "sha256": {"study": progress.hash, "start": progress.start},
        "versions": {"fedeeg": VERSION},
    }


def _arm(scored: Mapping[str, Mapping[str, float]], model: str) -> Json:
    count = sum(scores["subjects"] for scores in scored.values())
    return {
        "balanced_accuracy": sum(s["subjects"] * s[model] for s in scored.values()) / count,
        "n_subjects": int(count),
        "worst_site": min(scored, key=lambda name: scored[name][model]),
        "sites": {
            name: {"balanced_accuracy": scores[model], "n_subjects": int(scores["subjects"])}
            for name, scores in scored.items()
        },
    }


def _interval(sites: Collection[Mapping[str, float]], arm: Json) -> list[float]:
    """Student's t over all held-out subjects, from each site's count, mean and spread."""
    mean, count = arm["balanced_accuracy"], arm["n_subjects"]
    squares = sum(
        (s["subjects"] - 1) * s["spread"] ** 2 + s["subjects"] * (s["shared"] - mean) ** 2
        for s in sites
    )
    margin = float(stats.t.ppf(0.975, count - 1)) * math.sqrt(squares / (count - 1) / count)
    return [max(mean - margin, 0), min(mean + margin, 1)]
