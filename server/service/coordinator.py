"""Starting and stopping everything that a coordinator runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from fedeeg.aliases import Say
from fedeeg.errors import InputError
from fedeeg.pages.server import listen, serving
from fedeeg.processes import running
from server.enrolment import certificates
from server.enrolment.certificates import renewing_context
from server.enrolment.home import Federation
from server.monitor.page import live_page
from server.monitor.status import Board
from server.service.gateway import Gateway
from server.service.superlink import SuperLink, node_of
from study.network.bundle import bundle


@dataclass(frozen=True)
class Coordinator:
    link: SuperLink
    board: Board


@contextmanager
def coordinator(
    federation: Federation, *, say: Say, page_port: int | None = None
) -> Iterator[Coordinator]:
    server, authority = federation.certificate.read_bytes(), federation.authority.read_bytes()
    if why := certificates.rejection(server, authority, federation.address):
        raise InputError(
            f"Sites would refuse the certificate for {federation.address}: {why}. "
            "Renew it under Health in the console, or run fedeeg-server renew."
        )
    federation.audit.read()  # a damaged log or roster stops it now, and not in a round
    federation.roster.everyone()
    board = Board(federation, say)
    max_bytes = federation.settings.max_message_mb * 2**20
    link = SuperLink(federation.roster, bundle=bundle(), max_bytes=max_bytes)
    with ExitStack() as stack:
        stack.enter_context(running(federation.path))
        remedy = (
            "If another coordinator is running, stop it with Ctrl-C. To use another port, set "
            "listen in federation.toml."
        )
        port = stack.enter_context(
            listen(federation.listen.host, federation.listen.port, remedy=remedy)
        )
        if page_port is not None:
            board.set(page=stack.enter_context(live_page(board, page_port)))
            say(f"Live page: {board.snapshot().page}")
        gateway = Gateway(link.app, federation.roster, board)
        stack.enter_context(serving(gateway, port, renewing_context(federation.certificate)))
        stack.callback(link.close)
        stack.enter_context(_saving(board))
        board.tell(
            f"Listening on {federation.listen} for sites that connect to {federation.address}."
        )
        yield Coordinator(link, board)


@contextmanager
def _saving(board: Board) -> Iterator[None]:
    stop = threading.Event()

    def keep_saving() -> None:
        while not stop.wait(0.25):
            board.save()

    thread = threading.Thread(target=keep_saving, daemon=True)
    thread.start()
    try:
        yield
    except InputError as error:
        board.set(doing=f"Stopped: {error}")
        raise
    finally:
        stop.set()
        thread.join()
        board.save()


def take_attendance(started: Coordinator) -> tuple[int, int]:
    """Between studies. Returns how many sites are connected, and how many admitted."""
    online, members = started.link.get_node_ids(), started.board.federation.roster.admitted()
    sites = {
        member.name: "connected" if node_of(key) in online else "offline"
        for key, member in members.items()
    }
    started.board.set(sites=sites)
    return len(online), len(members)


def stand_by(started: Coordinator) -> None:
    """Let sites connect and check themselves, until interrupted."""
    while True:
        online, admitted = take_attendance(started)
        started.board.wait(
            f"No study was given. {online} of {admitted} admitted sites are connected."
        )
        time.sleep(0.25)
