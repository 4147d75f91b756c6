"""The coordinator's Flower ServerApp."""

from collections.abc import Callable

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from server.rounds import Round, run_rounds
from study.schema import Study


def server_app(study: Study, *, fold: str, on_round: Callable[[Round], None]) -> ServerApp:
    """`on_round` receives each whole round. The last one holds the trained weights."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        for finished in run_rounds(grid, study, fold=fold):
            on_round(finished)

    return app
