"""From sums to means, grand averages and a discriminant."""

import math

import numpy as np
from scipy import stats

from fedeeg.aliases import Json
from fedeeg.text import to_csv
from study.query.lda import fit_lda
from study.query.sums import Blocks, lda_places, log_scale, noise_sd, split
from study.query_schema import Query

_DECADES = 12  # noise over a few people can give any mean at all


def aggregates(query: Query, sums: np.ndarray, *, sites: int = 1) -> Json:
    """What a query reports. Groups with nobody in them are left out.

    `sums` (n_groups, n_values) is the total over `sites` sites.
    """
    analysis, blocks = query.analysis, split(query, sums)
    noise = split(query, math.sqrt(sites) * noise_sd(query)[None])
    present = np.flatnonzero(blocks["people"][:, 0] >= 0.5)
    groups = {
        analysis.groups[n]: _group(query, {name: x[n] for name, x in blocks.items()}, noise)
        for n in present
    }
    lda = None
    if analysis.lda and len(present) > 1:
        lda = {"groups": list(groups)} | _lda(
            query, {k: x[present] for k, x in blocks.items()}, noise
        )
    return {"groups": groups, "times": analysis.erp_times.tolist(), "lda": lda}


def _group(query: Query, own: Blocks, noise: Blocks) -> Json:
    people = float(own["people"][0])

    def estimate(block: str, squares: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The mean and half its 95% interval: over people, or else of the noise alone."""
        mean = own[block] / people
        if query.privacy:
            return mean, 1.96 * np.hypot(noise[block][0], mean * noise["people"][0]) / people
        if people < 1.5:
            return mean, None
        variance = np.maximum(own[squares] / people - mean**2, 0) / (people - 1)
        return mean, stats.t.ppf(0.975, people - 1) * np.sqrt(variance)

    group: Json = {"people": round(people), "measures": {}, "erp": {}}
    if names := query.analysis.summed:
        (middle, half), (mean, margin) = log_scale(names), estimate("logs", "log_squares")
        bounds = [mean] if margin is None else [mean, mean - margin, mean + margin]
        values = 10 ** (middle + half * np.array(bounds)).clip(-_DECADES, _DECADES)
        for name, (value, *interval) in zip(names, values.T.tolist(), strict=True):
            group["measures"][name] = {"mean": value, "interval": interval or None}
    if "erp" in own:
        mean, margin = estimate("erp", "erp_squares")
        for n, channel in enumerate(query.analysis.channels):
            spread = None if margin is None else margin[n].tolist()
            group["erp"][channel] = {"mean": mean[n].tolist(), "margin": spread}
    return group


def _lda(query: Query, blocks: Blocks, noise: Blocks) -> Json:
    """For plain log10 measures: the group with the largest weights · x + intercept wins."""
    names, counts = query.analysis.lda, blocks["people"][:, 0]
    products = (blocks["products"] + blocks["products"].swapaxes(1, 2)) / 2
    floor = noise["products"].max() * math.sqrt(len(counts) * len(names)) / counts.sum()
    found = fit_lda(counts, blocks["logs"][:, lda_places(query.analysis)], products, floor=floor)
    middle, half = log_scale(names)
    weights = found.weights / half
    intercepts = found.intercepts - weights @ middle
    # Only differences decide, so the first group is the zero from which the others count.
    return {
        "features": names,
        "weights": (weights - weights[0]).tolist(),
        "intercepts": (intercepts - intercepts[0]).tolist(),
    }


def tables(found: Json) -> dict[str, bytes]:
    """The aggregates as CSV files, by name."""
    means = [
        (name, group["people"], measure, one["mean"], *(one["interval"] or ["", ""]))
        for name, group in found["groups"].items()
        for measure, one in group["measures"].items()
    ]
    erps = [
        (name, channel, time, erp["mean"][n], erp["margin"][n] if erp["margin"] else "")
        for name, group in found["groups"].items()
        for channel, erp in group["erp"].items()
        for n, time in enumerate(found["times"])
    ]
    return {
        "means.csv": to_csv(("group", "people", "measure", "mean", "low", "high"), means),
        "erp.csv": to_csv(("group", "channel", "seconds", "mean_uv", "margin_uv"), erps),
    }
