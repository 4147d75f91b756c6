"""Asking the sites for their sums, on any Flower Grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from server.client_manager import ClientManager, TooFewError
from server.secure_aggregation import secure_sum
from study import messages
from study.query.messages import checked, query_session, unpack_sums
from study.query.sums import shape_of
from study.query_schema import Query
from study.secure_aggregation import masking


@dataclass(frozen=True)
class Total:
    sums: np.ndarray
    sites: dict[str, np.ndarray | None]  # who is in it, and their own sums unless masked


def ask_sites(sites: ClientManager[Query]) -> Total:
    while True:
        try:
            return _attempt(sites)
        except TooFewError as error:
            sites.postpone(error)


def _attempt(sites: ClientManager[Query]) -> Total:
    query, offer = sites.study, messages.pack_study(sites.study)
    if query.federation.secure_aggregation:
        groups, size = shape_of(query)
        sums, names = secure_sum(
            sites,
            query_session(query),
            offer,
            size=groups * size + 1,
            decode=lambda total: checked(masking.from_fixed(total), query),
        )
        return Total(sums, dict.fromkeys(names))
    orders = dict.fromkeys(sites.present(1), offer)
    answers = sites.ask(messages.SUMS, orders, partial(unpack_sums, query=query))
    sites.require(len(answers))
    return Total(np.sum(list(answers.values()), axis=0), dict(answers))


def query_app(
    query: Query,
    on_total: Callable[[Total], None],
    client_manager: Callable[[Grid, Query], ClientManager[Query]] = ClientManager,
) -> ServerApp:
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        on_total(ask_sites(client_manager(grid, query)))

    return app
