"""The two ways to train on sites' data: through Flower, or in one place."""

from collections.abc import Callable

import numpy as np

from client.app import Site, client_app
from client.training import Examples, make_optimizer, model_with, train_round
from models.weights import get_weights
from server.app import server_app
from server.rounds import Round
from sim.grid import InProcessGrid
from study.initial import initial_weights
from study.schema import Study
from study.seeds import derive_seed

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
    """Plain training on these sites' data in one place. Unlike a site, it keeps its optimiser."""
    name = "+".join(sites)
    examples = Examples(
        np.concatenate([site.inputs for site in sites.values()]),
        np.concatenate([site.labels for site in sites.values()]),
    )
    model = model_with(study, initial_weights(study, fold), device)
    optimizer = make_optimizer(model, study.training)
    for number in range(1, study.federation.rounds + 1):
        seed = derive_seed(study.seed, fold, name, number)
        loss = train_round(model, optimizer, examples, study.training, round=number, seed=seed)
        on_round(Round(number=number, weights=get_weights(model), loss=loss, site_losses={}))
