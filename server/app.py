"""The coordinator's Flower ServerApp."""

from collections.abc import Callable

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from server.client_manager import ClientManager
from server.rounds import Round, run_rounds
from server.strategies import aggregate, through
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
        combine = through(strategy, grid) if strategy else aggregate
        for finished in run_rounds(
            client_manager(grid, study), fold=fold, after=after, combine=combine
        ):
            on_round(finished)

    return app
