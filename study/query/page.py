"""What the templates need to show a query's aggregates."""

from fedeeg.aliases import Json
from fedeeg.pages.plots import drawn
from study.query import plots
from study.query_schema import Analysis, Query
from study.spectrum import BANDS, FEATURES, RT

MEANINGS = (
    {name: f"{low:g}–{high:g} Hz, in µV²" for name, (low, high) in BANDS.items()}
    | FEATURES
    | {RT: "reaction time, in seconds"}
)


def method(analysis: Analysis) -> list[str]:
    """The analysis in words."""
    names, (start, end) = ", ".join(map(repr, analysis.conditions)), analysis.window
    channels = ", ".join(analysis.channels)
    if analysis.trials == "classes":
        texts = [f"It reads {channels} in windows of {end - start:g} s of the classes {names}."]
    else:
        texts = [
            f"It reads {channels} around the events {names}. Band power is taken from {start:g} to "
            f"{end:g} s after each. Trials with a wrong answer, or a reaction time over "
            f"{analysis.max_rt_sd:g} SD from the person's mean, are left out."
        ]
    texts.append(
        f"Signal that swings by over {analysis.reject_uv:g} µV is left out. A person needs "
        f"{analysis.min_trials} {'windows' if analysis.trials == 'classes' else 'trials'} to count."
    )
    if analysis.score:
        bands = (
            f"{name!r} from {analysis.score_bands[name][0]:g} to under "
            f"{analysis.score_bands[name][1]:g}"
            for name in analysis.groups
        )
        texts.append(
            f"People are grouped by the column {analysis.score!r} of participants.tsv: "
            f"{', '.join(bands)}."
        )
    return texts


def page_values(query: Query, found: Json) -> Json:
    """For query/aggregates.html.jinja."""
    return {
        "query": query,
        "found": found,
        "method": method(query.analysis),
        "meanings": MEANINGS,
        "number": lambda value: f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}",
        "band_figure": drawn(plots.band_figure, found),
        "erp_figure": drawn(plots.erp_figure, found),
    }
