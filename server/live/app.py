"""The live page. It listens on loopback only, and has no route that changes anything."""

from importlib import resources

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from server.live.page import render_report
from server.service.status import Board

_HEADERS = {"cache-control": "no-store", "x-frame-options": "DENY"}


def live_page(board: Board) -> Starlette:
    def page(request: Request) -> Response:
        return HTMLResponse(render_report(board.snapshot(), live=True), headers=_HEADERS)

    def script(request: Request) -> Response:
        text = resources.files("server.live").joinpath("refresh.js").read_text()
        return Response(text, media_type="text/javascript")

    # Another web site could otherwise point its own name at this machine and read the page.
    own_names = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])
    return Starlette(
        routes=[Route("/", page), Route("/refresh.js", script)], middleware=[own_names]
    )
