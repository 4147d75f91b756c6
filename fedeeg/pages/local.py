"""A page that only this machine can open, and that no other web page can read or command."""

import json
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from fedeeg.imports import ROOT
from fedeeg.pages.server import listen, serving

Answer = Callable[[bytes], Any]  # from the body of a POST to `state`, to its reply as JSON

_LARGEST_MESSAGE = 1_000_000  # bytes
_TYPES = {".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
    "cross-origin-resource-policy": "same-origin",
    "content-security-policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
}


@contextmanager
def local_page(
    html: Callable[[], str],
    *assets: str,
    answer: Answer | None = None,
    port: int = 0,
    port_option: str = "--port",
    secret: bool = True,
) -> Iterator[str]:
    """Serve a page on loopback, and give its address. `html` and `answer` run in another thread.

    `assets` are the folders of its scripts and styles, such as `server/monitor`.
    A `secret` address holds a random key, which keeps out the other accounts of this machine.
    """
    paths = (path for folder in ("fedeeg/pages", *assets) for path in (ROOT / folder).iterdir())
    files = {path.name: path.read_text("utf-8") for path in paths if path.suffix in _TYPES}
    prefix = f"{secrets.token_hex(8)}/" if secret else ""
    with (
        listen("127.0.0.1", port, remedy=f"Give another {port_option}.") as listener,
        serving(_app(html, files, answer, prefix), listener),
    ):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/{prefix}"


def _app(
    html: Callable[[], str], files: Mapping[str, str], answer: Answer | None, prefix: str
) -> Starlette:
    async def respond(request: Request) -> Response:
        posted, own = request.method == "POST", f"http://{request.headers['host']}"
        if request.headers.get("origin", None if posted else own) != own:
            return _refusal(403, "Only this page itself may ask.")
        path = request.path_params["path"]
        if not secrets.compare_digest(path[: len(prefix)].encode(), prefix.encode()):
            return _refusal(404, "Open the whole address that the command printed.")
        name = path.removeprefix(prefix)
        if answer and posted and name == "state":
            return await _answered(request, answer)
        if not (posted or name):
            return Response(await run_in_threadpool(html), 200, _HEADERS, "text/html")
        if not posted and name in files:
            return Response(files[name], 200, _HEADERS, _TYPES[PurePosixPath(name).suffix])
        return _refusal(404, "There is no such page.")

    # Another web site could otherwise point its own name at this machine and read the page.
    own_names = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])
    route = Route("/{path:path}", respond, methods=["GET", "POST"] if answer else ["GET"])
    return Starlette(routes=[route], middleware=[own_names])


async def _answered(request: Request, answer: Answer) -> Response:
    try:
        if int(request.headers.get("content-length", "")) > _LARGEST_MESSAGE:
            return _refusal(413, "The message is too long.")
        reply = answer(await request.body())
    except (ValueError, ClientDisconnect):
        return _refusal(400, "The message is not one that this page sends.")
    return Response(json.dumps(reply), 200, _HEADERS, "application/json")


def _refusal(status: int, reason: str) -> Response:
    return Response(reason, status, _HEADERS, "text/plain")
