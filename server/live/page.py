"""One template, as the live page and as the report."""

from functools import lru_cache

from server.live.results import results_of
from server.live.wording import privacy_spent, site_rows
from server.report import wording
from server.report.plots import loss_figure
from server.service.status import Progress, Status
from study.file import to_toml
from study.pages import templates
from study.query.schema import Query
from study.schema import SHORT_HASH, Study

Losses = tuple[float | None, ...]


def render_report(status: Status, *, live: bool = False) -> str:
    environment = templates("server.live")
    environment.filters |= {"percent": wording.percent, "percent_range": wording.percent_range}
    values: wording.Json = {"status": status, "live": live, "sites": site_rows(status)}
    if progress := status.progress:
        values |= {"hash": progress.hash[:SHORT_HASH], "privacy": privacy_spent(progress)}
    if progress and progress.is_query:
        query = Query.model_validate(progress.study)
        values |= {"arms": {}, "curve": None, "study_toml": to_toml(query)}
    elif progress:
        results = results_of(progress)
        values |= {
            "arms": results["arms"],
            "target_data": wording.target_data(results | {"split_by": "subject"}),
            "curve": _curve(progress),
            "study_toml": to_toml(Study.model_validate(progress.study)),
        }
    return environment.get_template("page.html.jinja").render(values)


def _curve(progress: Progress) -> str | None:
    rounds = progress.rounds
    names = sorted({name for r in rounds for name, loss in r.sites.items() if loss is not None})
    together = tuple(r.loss for r in rounds if r.loss is not None)
    sites = tuple((name, tuple(r.sites.get(name) for r in rounds)) for name in names)
    return _drawn(together, sites) if together else None


@lru_cache(maxsize=1)  # the page is asked for more often than a round ends
def _drawn(together: tuple[float, ...], sites: tuple[tuple[str, Losses], ...]) -> str:
    return loss_figure(together, dict(sites))
