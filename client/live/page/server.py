"""A page that only this machine's user can open, and that no other web page can command."""

import json
import secrets
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import resources
from pathlib import PurePosixPath
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from models.errors import InputError

_LARGEST_MESSAGE = 1_000_000  # bytes
_TYPES = {".js": "text/javascript", ".css": "text/css", "": "text/html"}
_HEADERS = {
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "content-security-policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
}


def page_files(html: str, package: str, *names: str) -> dict[str, str]:
    """A page, its package's named files, and those that both pages share."""
    places = [("study", "page.css"), (__package__, "stream.css"), (__package__, "stream.js")]
    places += [(package, name) for name in names]
    return {"": html} | {n: resources.files(p).joinpath(n).read_text("utf-8") for p, n in places}


def _app(
    files: Mapping[str, str], answer: Callable[[bytes], Any], port: int, key: str
) -> Starlette:
    hosts = (f"127.0.0.1:{port}", f"localhost:{port}")

    def refuse(status: int, reason: str) -> Response:
        return Response(reason, status, _HEADERS, "text/plain")

    async def respond(request: Request) -> Response:
        # Host stops a site that points its own name here, Origin a page that posts here, and the
        # key other accounts on this machine.
        host, origin = request.headers.get("host"), request.headers.get("origin")
        own = [f"http://{host}"] if request.method == "POST" else [f"http://{host}", None]
        if host not in hosts or origin not in own:
            return refuse(403, "Only this page itself may ask.")
        given, slash, name = request.path_params["path"].partition("/")
        if not (secrets.compare_digest(given.encode(), key.encode()) and slash):
            return refuse(404, "Open the whole address that the command printed.")
        if request.method != "POST" and name in files:
            return Response(files[name], 200, _HEADERS, _TYPES[PurePosixPath(name).suffix])
        if (request.method, name) != ("POST", "state"):
            return refuse(404, "There is no such page.")
        try:
            if int(request.headers.get("content-length", "")) > _LARGEST_MESSAGE:
                return refuse(413, "The message is too long.")
            reply = answer(await request.body())
        except (ValueError, ClientDisconnect):
            return refuse(400, "The message is not one that this page sends.")
        return Response(json.dumps(reply), 200, _HEADERS, "application/json")

    return Starlette(routes=[Route("/{path:path}", respond, methods=["GET", "POST"])])


@contextmanager
def serving(files: Mapping[str, str], answer: Callable[[bytes], Any], port: int) -> Iterator[str]:
    """Gives the page's address. `answer` replies to its messages, in another thread."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}. Give another --port, or none.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    port, key = listener.getsockname()[1], secrets.token_hex(8)
    config = uvicorn.Config(
        _app(files, answer, port, key),
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield f"http://127.0.0.1:{port}/{key}/"
    finally:
        server.should_exit = True
        thread.join(5)
        listener.close()
