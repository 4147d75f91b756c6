"""The coordinator's Flower ServerApp."""

from collections.abc import Callable

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from server.attendance import Attendance
from server.rounds import Round, run_rounds
from study.schema import Study


def server_app(
    study: Study,
    *,
    fold: str,
    on_round: Callable[[Round], None],
    after: Round | None = None,
    attendance: Callable[[Grid, Study], Attendance] = Attendance,
) -> ServerApp:
    """`on_round` receives each whole round. The last one holds the trained weights."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        for finished in run_rounds(attendance(grid, study), fold=fold, after=after):
            on_round(finished)

    return app
