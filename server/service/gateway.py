"""The public port: TLS, Flower's fleet routes for admitted keys, and the routes for joining."""

import base64
import time
from datetime import datetime

import anyio.to_thread
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fedeeg import VERSION
from fedeeg.pages.server import MAX_CONNECTIONS
from server.enrolment.reception import Reception
from server.enrolment.roster import Roster
from server.monitor.status import Board
from study.network import diagnostics, letters
from study.network.identity import fingerprint

# Compared with the path as it was sent, so there is no other way to spell one.
ROUTES = frozenset(
    f"/v1/fleet/{name}".encode()
    for name in (
        "activate-node", "deactivate-node", "send-node-heartbeat", "get-run", "get-fab",
        "pull-messages", "push-messages", "pull-object", "push-object", "confirm-message-received",
    )
)  # fmt: skip
_JOINING = frozenset(route.encode() for route in letters.ROUTES)
MAX_REQUEST_BYTES = 6 * 2**20  # Flower sends a message in pieces of 5 MiB
_PASSED_ON = (b"content-type", b"flwr-public-key", b"flwr-signature", b"flwr-timestamp")


class Gateway:
    def __init__(self, superlink: ASGIApp, roster: Roster, board: Board) -> None:
        self._superlink, self._roster, self._board = superlink, roster, board
        self._reception = Reception(board.federation)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_plain = scope["method"] == "POST" and not scope["query_string"]
        if is_plain and scope["raw_path"] in _JOINING:
            response = await self._reception.respond(Request(scope, receive))
            return await response(scope, receive, send)
        if not is_plain or scope["raw_path"] not in ROUTES:
            return await _refusal(404)(scope, receive, send)
        headers = Headers(scope=scope)
        admitted = self._is_admitted(headers)
        if (
            not admitted or diagnostics.VERSION_HEADER in headers
        ):  # a stranger, or a doctor's question
            told = {
                diagnostics.VERSION_HEADER: VERSION,
                diagnostics.TIME_HEADER: str(time.time()),
                diagnostics.ADMITTED_HEADER: "yes" if admitted else "no",
            }
            return await _refusal(401, told)(scope, receive, send)
        body, more = bytearray(), True
        while more:
            piece = await receive()
            body, more = body + piece.get("body", b""), piece.get("more_body", False)
            if max(len(body), int(headers.get("content-length", 0))) > MAX_REQUEST_BYTES:
                return await _refusal(413)(scope, receive, send)
        unread = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        # Each waiting node holds a thread.
        anyio.to_thread.current_default_thread_limiter().total_tokens = MAX_CONNECTIONS
        # Flower decides what to authenticate from a URL that it builds with the Host header.
        passed = [(b"host", b"superlink"), *(h for h in scope["headers"] if h[0] in _PASSED_ON)]
        await self._superlink({**scope, "headers": passed}, replay, send)

    def _is_admitted(self, headers: Headers) -> bool:
        """Only the claim. Flower checks the signature. What is amiss goes to the doctor."""
        try:
            key = base64.b64decode(headers[diagnostics.KEY_HEADER]).decode()
            ahead = datetime.fromisoformat(headers[diagnostics.SIGNED_AT_HEADER]).timestamp()
        except (KeyError, ValueError, OverflowError):
            return False
        if not (member := self._roster.admitted().get(key)):
            self._board.knock(fingerprint(key), "This key is not admitted, and tried to connect.")
        elif (version := headers.get(diagnostics.VERSION_HEADER, VERSION)) != VERSION:
            self._board.knock(member.name, f"Version mismatch: it runs fedeeg {version!r:.20}.")
        elif fault := diagnostics.clock_fault(ahead - time.time()):
            self._board.knock(member.name, f"Clock skew: its clock is {fault}.")
        else:
            self._board.forget_knocks(member.name, member.fingerprint)
        return member is not None


def _refusal(status: int, headers: dict[str, str] | None = None) -> Response:
    return Response(status_code=status, headers={"connection": "close", **(headers or {})})
