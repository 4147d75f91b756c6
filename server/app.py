"""The coordinator's Flower ServerApp."""

from collections.abc import Callable

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from server.client_manager import ClientManager
from server.own_strategy.relay import Relay
from server.rounds import Round, run_rounds
from study.schema import Study


def server_app(
    study: Study,
    *,
    fold: str,
    on_round: Callable[[Round], None],
    after: Round | None = None,
    client_manager: Callable[[Grid, Study], ClientManager] = ClientManager,
    strategy: Strategy | None = None,
) -> ServerApp:
    """`on_round` receives each whole round. The last one holds the trained weights."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        sites = client_manager(grid, study)
        own = Relay(strategy, sites) if strategy else None
        for finished in run_rounds(sites, fold=fold, after=after, own=own):
            on_round(finished)

    return app
