"""A page that only this machine can open, and that no other web page can read or command."""

import json
import secrets
from collections.abc import Awaitable, Callable, Iterator, Sequence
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
Respond = Callable[[Request, str], Awaitable[Response | None]]  # given the path after the secret

_LARGEST_MESSAGE = 1_000_000  # bytes
_TYPES = {".js": "text/javascript", ".css": "text/css"}
HEADERS = {
    "cache-control": "no-store",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
    "cross-origin-resource-policy": "same-origin",
    "content-security-policy": (
        "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'; "
        "base-uri 'none'"
    ),
}


@contextmanager
def local_page(
    html: Callable[[], str],
    *assets: str,
    answer: Answer | None = None,
    more: Respond | None = None,
    port: int = 0,
    port_option: str = "--port",
    secret: bool = True,
) -> Iterator[str]:
    """Serve a page on loopback, and give its address. `html` and `answer` run in another thread.

    `assets` are the folders of its scripts and styles, such as `server/monitor`. `more` is asked
    first, for any further paths.
    """

    async def respond(request: Request, name: str) -> Response | None:
        if more and (response := await more(request, name)):
            return response
        if request.method != "POST":
            return (
                None if name else Response(await run_in_threadpool(html), 200, HEADERS, "text/html")
            )
        return await answered(request, answer) if answer and name == "state" else None

    options: dict[str, Any] = {"port": port, "port_option": port_option, "secret": secret}
    with guarded(respond, assets, posts=bool(answer), **options) as address:
        yield address


@contextmanager
def guarded(
    respond: Respond,
    assets: Sequence[str],
    *,
    posts: bool,
    port: int,
    port_option: str = "--port",
    secret: bool = True,
) -> Iterator[str]:
    """Listen on loopback, and let only this page's own requests reach `respond`.

    A `secret` address holds a random key, which keeps out the other accounts of this machine. It
    is no cookie, since a browser would hand that to every other port of this machine too.
    """
    paths = (path for folder in ("fedeeg/pages", *assets) for path in (ROOT / folder).iterdir())
    files = {path.name: path.read_text("utf-8") for path in paths if path.suffix in _TYPES}
    prefix = f"{secrets.token_hex(16)}/" if secret else ""

    async def checked(request: Request) -> Response:
        posted, own = request.method == "POST", f"http://{request.headers['host']}"
        if request.headers.get("origin", None if posted else own) != own:
            return refusal(403, "Only this page itself may ask.")
        path = request.path_params["path"]
        if not secrets.compare_digest(path[: len(prefix)].encode(), prefix.encode()):
            return refusal(404, "Open the whole address that the command printed.")
        name = path.removeprefix(prefix)
        if not posted and name in files:
            return Response(files[name], 200, HEADERS, _TYPES[PurePosixPath(name).suffix])
        return await respond(request, name) or refusal(404, "There is no such page.")

    # Another web site could otherwise point its own name at this machine and read the page.
    own_names = Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"])
    route = Route("/{path:path}", checked, methods=["GET", "POST"] if posts else ["GET"])
    with (
        listen("127.0.0.1", port, remedy=f"Give another {port_option}.") as listener,
        serving(Starlette(routes=[route], middleware=[own_names]), listener),
    ):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/{prefix}"


async def answered(request: Request, answer: Answer, *, may_block: bool = False) -> Response:
    try:
        if int(request.headers.get("content-length", "")) > _LARGEST_MESSAGE:
            return refusal(413, "The message is too long.")
        message = await request.body()
        reply = await run_in_threadpool(answer, message) if may_block else answer(message)
    except (ValueError, ClientDisconnect):
        return refusal(400, "The message is not one that this page sends.")
    return Response(json.dumps(reply), 200, HEADERS, "application/json")


def refusal(status: int, reason: str) -> Response:
    return Response(reason, status, HEADERS, "text/plain")
