"""Listening on a port, with or without TLS, in a thread of this process."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from fedeeg.errors import InputError

MAX_CONNECTIONS = 2000
_FIRST_REQUEST_SECONDS = 30


class _Connection(H11Protocol):
    """h11 limits the size of a request's head. This limits how long it may take."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.loop.call_later(_FIRST_REQUEST_SECONDS, lambda: self.cycle or transport.abort())

    def shutdown(self) -> None:
        if self.scheme == "https":
            self.transport.abort()  # a TLS goodbye would wait for each site to return it
        else:
            super().shutdown()


class _Accepted(socket.socket):
    def shutdown(self, how: int) -> None:
        with suppress(OSError):  # after a reset, Windows' loop would skip closing it
            super().shutdown(how)


class _Server(uvicorn.Server):
    """It accepts connections itself.

    On Windows, asyncio's own server closes the listener for good if a client resets during accept.
    """

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        self._listener = listener
        self._greetings: set[asyncio.Task[None]] = set()

    async def main_loop(self) -> None:
        asyncio.get_running_loop().set_exception_handler(_report_unless_lost)
        self._listener.setblocking(False)
        accepting = asyncio.create_task(self._accept())
        try:
            await super().main_loop()
        finally:
            for task in (tasks := [accepting, *self._greetings]):
                task.cancel()
            await asyncio.wait(tasks)
            self._listener.close()

    async def _accept(self) -> None:
        while True:
            try:
                new, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                connection = _Accepted(new.family, new.type, new.proto, new.detach())
            except OSError:
                await asyncio.sleep(0.01)  # it may last, as when no descriptor is free
                continue
            self._greetings.add(greeting := asyncio.create_task(self._greet(connection)))
            greeting.add_done_callback(self._greetings.discard)
            await asyncio.sleep(0)  # a flood of connections must not hold up the others

    async def _greet(self, connection: socket.socket) -> None:
        protocol = partial(_Connection, self.config, self.server_state, app_state={})
        loop = asyncio.get_running_loop()
        with suppress(OSError):  # it left, or does not speak TLS
            await loop.connect_accepted_socket(protocol, connection, ssl=self.config.ssl)


def _report_unless_lost(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Windows' loop would print a traceback for each client that resets."""
    if not isinstance(context.get("exception"), OSError):
        loop.default_exception_handler(context)


def listen(host: str, port: int, *, remedy: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port} of {host}: {error.strerror}. {remedy}"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def serving(
    app: ASGIApp, listener: socket.socket, tls: ssl.SSLContext | None = None
) -> Iterator[None]:
    config = uvicorn.Config(
        app,
        http=_Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical" if tls else "error",  # strangers must not be able to fill the log
        proxy_headers=False,
        server_header=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_keep_alive=30,  # longer than a node's own, so that none sends into a closing one
        timeout_graceful_shutdown=1,
    )
    config.load()
    config.ssl = tls
    server = _Server(config, listener)
    thread = threading.Thread(target=lambda: asyncio.run(server.serve([])), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
