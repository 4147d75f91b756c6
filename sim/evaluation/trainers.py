"""The two ways to train on sites' data: through Flower, or in one place."""

from collections.abc import Callable

import numpy as np

from client.app import Site, client_app
from client.training import Examples, train_alone
from server.app import server_app
from server.rounds import Round
from sim.grid import InProcessGrid
from study.schema import Study

OnRound = Callable[[Round], None]


def federate(
    study: Study, sites: dict[str, Examples], fold: str, device: str, on_round: OnRound
) -> None:
    def virtual_site(name: str, examples: Examples) -> Site:
        return Site(name=name, examples=lambda study: examples, device=device)

    grid = InProcessGrid([client_app(virtual_site(*item)) for item in sites.items()])
    grid.serve(server_app(study, fold=fold, on_round=on_round))


def train_together(
    study: Study, sites: dict[str, Examples], fold: str, device: str, on_round: OnRound
) -> None:
    """Training on these sites' data in one place."""
    name = "+".join(sites)
    examples = Examples(
        np.concatenate([site.inputs for site in sites.values()]),
        np.concatenate([site.labels for site in sites.values()]),
    )
    rounds = train_alone(study, examples, name=name, fold=fold, device=device)
    for number, (weights, loss) in enumerate(rounds, 1):
        on_round(Round(number=number, weights=weights, loss=loss))
