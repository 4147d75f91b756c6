"""The ways to train on sites' data: through Flower, or in one place."""

from collections.abc import Callable

import joblib
from flwr.serverapp.strategy import Strategy

from client.federation.app import Site, client_app
from client.learning.alone import train_alone
from client.learning.examples import Examples, joined
from client.learning.personal_weights import Keeper
from server.app import server_app
from server.rounds import Round
from sim.grid import InProcessGrid
from study.network.identity import new_key, public_pem
from study.schema import Federation, Study

OnRound = Callable[[Round], None]


def federate(
    study: Study,
    sites: dict[str, Examples],
    fold: str,
    device: str,
    on_round: OnRound,
    *,
    keepers: dict[str, Keeper] | None = None,
    site_pool: joblib.Parallel | None = None,
    strategy: Strategy | None = None,
) -> None:
    """`keepers` is filled with what each site keeps for itself."""
    keepers = {} if keepers is None else keepers
    keepers |= {name: Keeper() for name in sites}
    keys = {name: new_key() for name in sites if study.federation.secure_aggregation}
    peers = {public_pem(key) for key in keys.values()}

    def virtual_site(name: str, examples: Examples) -> Site:
        keeper = keepers[name]
        return Site(
            name=name,
            examples=lambda study: examples,
            device=device,
            simulated=True,
            key=keys.get(name),
            keeper=lambda study: keeper,
            peers=lambda: peers,
        )

    grid = InProcessGrid([client_app(virtual_site(*item)) for item in sites.items()], site_pool)
    grid.serve(server_app(study, fold=fold, on_round=on_round, strategy=strategy))


def pool(
    study: Study, sites: dict[str, Examples], fold: str, device: str, on_round: OnRound
) -> None:
    """Under privacy, one trusted place holds all the data and adds the noise once."""
    if not study.privacy:
        return train_together(study, sites, fold, device, on_round)
    alone = Federation(
        rounds=study.federation.rounds, weighting="equal", average=study.federation.average
    )
    privacy = study.privacy.model_copy(update={"shared_noise": False, "honest_sites": None})
    federate(
        study.model_copy(update={"federation": alone, "privacy": privacy}),
        {"+".join(sites): joined(list(sites.values()))},
        fold,
        device,
        on_round,
    )


def train_together(
    study: Study, sites: dict[str, Examples], fold: str, device: str, on_round: OnRound
) -> None:
    """Training on these sites' data in one place, without noise."""
    rounds = train_alone(study, sites, fold=fold, device=device)
    for number, (weights, loss, memory) in enumerate(rounds, 1):
        on_round(Round(number=number, weights=weights, loss=loss, memory=memory))
