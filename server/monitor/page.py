"""One template, as the live page and as the report."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fedeeg.aliases import Json
from fedeeg.pages.local import local_page
from fedeeg.pages.plots import FAINT, GRID_LINE, INK, count_axis, drawn, new_figure, short
from fedeeg.pages.templates import render
from server.monitor.results import results_of
from server.monitor.status import Board, Progress, Status
from server.monitor.wording import failures, privacy_spent, site_rows
from study.diagnosis.plots import roc_and_calibration
from study.diagnosis.wording import HARMONISED, auc_text, site_warning
from study.file import to_toml
from study.query_schema import Query
from study.schema import SHORT_HASH, Study
from study.target_data import target_data_sentence

Losses = tuple[float | None, ...]


def render_report(status: Status, *, live: bool = False) -> str:
    return render("server/monitor/page.html.jinja", report_values(status, live=live))


def report_values(status: Status, *, live: bool) -> Json:
    """What sections.html.jinja shows."""
    values: Json = {"status": status, "live": live, "sites": site_rows(status)}
    if progress := status.progress:
        values |= {"hash": progress.hash[:SHORT_HASH], "privacy": privacy_spent(progress)}
        values["faults"] = failures(progress)
    if progress and progress.is_query:
        query = Query.model_validate(progress.study)
        values |= {"arms": {}, "curve": None, "study_toml": to_toml(query)}
    elif progress:
        results = results_of(progress)
        values |= {
            "arms": results["arms"],
            "target_data": target_data_sentence(results["target_data"]),
            "curve": _curve(progress),
            "study_toml": to_toml(Study.model_validate(progress.study)),
        }
    if progress and (scores := progress.cross_validation):
        values |= {
            "site_warning": site_warning(scores, scores["site_alone"], len(scores["confusion"])),
            "people_figure": drawn(roc_and_calibration, {"federated": scores}),
            "auc_text": auc_text,
            "harmonised": HARMONISED,
        }
    return values


def _curve(progress: Progress) -> str | None:
    rounds = progress.rounds
    names = sorted({name for r in rounds for name, loss in r.sites.items() if loss is not None})
    together = tuple(r.loss for r in rounds if r.loss is not None)
    sites = tuple((name, tuple(r.sites.get(name) for r in rounds)) for name in names)
    return _drawn(together, sites) if together else None


@lru_cache(maxsize=1)  # the page is asked for more often than a round ends
def _drawn(together: tuple[float, ...], sites: tuple[tuple[str, Losses], ...]) -> str | None:
    return drawn(_loss_figure, together, dict(sites))


def live_page(board: Board, port: int) -> AbstractContextManager[str]:
    """Serve it, and give its address. It has no route that changes anything."""
    return local_page(
        lambda: render_report(board.snapshot(), live=True),
        "server/monitor",
        port=port,
        port_option="--page-port",
        secret=False,
    )


def _loss_figure(together: Sequence[float], sites: Mapping[str, Losses]) -> Figure:
    """Training loss by round. A site's line breaks where it was away."""
    figure = new_figure(3.2)
    axes, rounds = figure.add_subplot(), range(1, len(together) + 1)
    dots: dict[str, Any] = {"marker": "o", "ms": 3 if len(together) < 60 else 1}
    lines = axes.plot(rounds, together, color=INK, lw=2.4, zorder=4, **dots)
    named = len(sites) <= 10
    for losses in sites.values():
        colour = None if named else FAINT
        lines += axes.plot(rounds, np.array(losses, float), lw=1, color=colour, **dots)
    labels = ["all sites", *(map(short, sites) if named else ["each site"])]
    figure.legend(lines[: len(labels)], labels, loc="outside right upper")
    count_axis(axes)
    axes.set(xlabel="Round", ylabel="Training loss", ylim=(0, None))
    axes.grid(axis="y", color=GRID_LINE)
    return figure
