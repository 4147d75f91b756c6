"""Putting one query to real sites, and writing what they answered."""

import hashlib
import json
import math
from functools import partial
from pathlib import Path

from fedeeg import VERSION
from fedeeg.aliases import Json
from fedeeg.atomic import write_atomically
from fedeeg.errors import abridge
from fedeeg.pages.templates import render
from server.monitor.status import Board, Progress, RoundRecord
from server.monitor.wording import query_privacy
from server.query_app import Total, query_app
from server.service.coordinator import Coordinator
from server.service.quorum import QuorumClientManager, QuorumRules
from study.audit import timestamp
from study.file import to_toml
from study.query.page import page_values
from study.query.results import aggregates, tables
from study.query.sums import mechanism, noise_sd, split
from study.query_schema import Query
from study.schema import SHORT_HASH

FORMAT = 1
RESULTS = "results.json"  # written last, so it marks a query as answered


def folder_of(federation: Path, query: Query) -> Path:
    return federation / "queries" / query.hash[:SHORT_HASH]


def answered(federation: Path, query: Query) -> Path | None:
    """The folder of its results, if there are any."""
    folder = folder_of(federation, query)
    return folder if (folder / RESULTS).exists() else None


def coordinate_query(running: Coordinator, query: Query, rules: QuorumRules) -> Path:
    """Returns the folder of results."""
    board, folder = running.board, folder_of(running.board.federation.path, query)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "query.toml", to_toml(query).encode())
    board.set(progress=Progress(hash=query.hash, study=query.model_dump()))
    board.record("query started")
    board.say(f"Query {query.hash[:SHORT_HASH]}. Sites approve it by that hash.")
    sites = QuorumClientManager(running.link, query, board, rules)
    running.link.serve(query_app(query, partial(_keep, board, query, folder), lambda *_: sites))
    return folder


def _keep(board: Board, query: Query, folder: Path, total: Total) -> None:
    digest = hashlib.sha256(total.sums.astype("<f8").tobytes()).hexdigest()
    board.record("query answered", sites=list(total.sites), sha256=digest)
    record = RoundRecord(number=1, time=timestamp(), loss=None, sites=dict.fromkeys(total.sites))
    board.advance(rounds=[record])
    results = _results(board, query, total) | {"sha256": {"query": query.hash, "sums": digest}}
    page = render(
        "server/service/query.html.jinja",
        results | page_values(query, results),
        status=board.snapshot(),
        hash=query.hash[:SHORT_HASH],
        protection=query_privacy(query),
        query_toml=to_toml(query),
        mostly_noise=_is_mostly_noise(query, total),
    )
    files = tables(results) | {"report.html": page.encode(errors="replace")}
    files[RESULTS] = json.dumps(results, indent=1, allow_nan=False).encode() + b"\n"
    for name, content in files.items():
        board.persist(partial(write_atomically, folder / name, content))
    board.tell(f"Answered by {abridge(total.sites)}. The report is in {folder}.")
    if results["absent"]:
        board.say(f"The results lack {abridge(results['absent'])}.")


def _is_mostly_noise(query: Query, total: Total) -> bool:
    """Whether a mean's 95% interval covers half the range that it could have."""
    noise = split(query, math.sqrt(len(total.sites)) * noise_sd(query)[None])
    worst = noise.get("logs", noise["people"]).max()
    return bool(query.privacy and 1.96 * worst > total.sums[:, 0].max() / 2)


def _results(board: Board, query: Query, total: Total) -> Json:
    groups, budget = query.analysis.groups, query.privacy
    admitted = {member.name for member in board.federation.roster.admitted().values()}
    return {
        "format": FORMAT,
        **aggregates(query, total.sums, sites=len(total.sites)),
        "sites": {
            name: None if own is None else dict(zip(groups, map(round, own[:, 0]), strict=True))
            for name, own in total.sites.items()
        },
        "absent": sorted(admitted - set(total.sites)),
        "privacy": budget and budget.model_dump() | {"noise_multiplier": mechanism(budget).noise},
        "faults": [fault.model_dump() for fault in board.progress.faults],
        "query": query.model_dump(),
        "versions": {"fedeeg": VERSION},
    }
