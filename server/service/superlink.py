"""Flower's SuperLink inside this process. The coordinator's only use of Flower's internals.

The ServerApp shares the SuperLink's memory, so the control and runtime APIs need no port at all.
"""

import hashlib
import logging
import secrets
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.app.message.message import remove_content_from_message
from flwr.common.constant import NOOP_FLWR_AID, SUPERLINK_NODE_ID, ErrorCode
from flwr.proto.message_pb2 import ObjectTree
from flwr.server.superlink.linkstate.in_memory_linkstate import InMemoryLinkState
from flwr.serverapp import Grid, ServerApp
from flwr.supercore.constant import NOOP_FEDERATION_ID, TaskType
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable import inflatable_object as objects
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.object_store.in_memory_object_store import InMemoryObjectStore
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity
from flwr.superlink.federation import NoOpFederationManager
from flwr.superlink.main import create_app

from server.enrolment.roster import Roster
from study.messages import Refusal

_LONG_POLL = 20  # seconds; a node gives up on a request after 30
_HEARTBEAT = 30  # a node that misses two is offline
_NEVER = 1e9  # a node whose reply has expired hangs, so orders are cancelled instead
_MAX_OBJECTS = 1000


def node_of(key: str) -> int:
    """The same after a restart, so that nodes carry on."""
    return int.from_bytes(hashlib.sha256(key.encode()).digest()[:8]) | 1 << 63


@dataclass
class _Exchange:
    order: Message
    reply: ObjectTree | None = None
    session: str = ""
    size: int = 0
    parts: list[str] = field(default_factory=list)


class _State(InMemoryLinkState):
    """Flower's state, with the roster as its list of nodes and a stricter queue of messages."""

    def __init__(self, roster: Roster, max_bytes: int) -> None:
        super().__init__(NoOpFederationManager(), InMemoryObjectStore())
        self.roster, self.max_bytes = roster, max_bytes
        self.changed = threading.Condition(self.lock)
        self.exchanges: dict[str, _Exchange] = {}
        self.polls: dict[int, object] = {}

    def get_node_id_by_public_key(self, public_key: bytes) -> int | None:
        if (key := public_key.decode("latin-1")) not in self.roster.admitted():
            return None
        with self.lock:
            if (node := node_of(key)) not in self.nodes:
                self.nodes[node] = self.nodes.pop(
                    self.create_node(NOOP_FLWR_AID, "", public_key, 0)
                )
                self.nodes[node].node_id = node
        return node

    def activate_node(self, node_id: int, heartbeat_interval: float) -> bool:
        """Flower would turn a restarted node away for a minute."""
        return self.acknowledge_node_heartbeat(node_id, _HEARTBEAT)

    def get_message_ins(self, node_id: int, limit: int | None, **_: Any) -> list[Message]:
        """Holds the request until there is an order, because a node that gets none sleeps 3 s."""

        def unanswered() -> list[_Exchange]:
            own = (e for e in self.exchanges.values() if e.order.metadata.dst_node_id == node_id)
            return [exchange for exchange in own if not self.is_answered(exchange)]

        with self.changed:
            self.acknowledge_node_heartbeat(node_id, _HEARTBEAT)
            poll = self.polls[node_id] = object()
            self.changed.notify_all()
            self.changed.wait_for(
                lambda: unanswered() or self.polls.get(node_id) is not poll, _LONG_POLL
            )
            admitted = node_id in map(node_of, self.roster.admitted())
            if self.polls.get(node_id) is not poll or not admitted or not unanswered():
                return []
            # A node does one thing at a time. If it had this order before, it has lost it.
            exchange = unanswered()[0]
            self.drop_reply(exchange)
            with objects.no_object_id_recompute():
                order, parts = exchange.order, objects.get_all_nested_objects(exchange.order)
                tree = objects.get_object_tree(order)
                for part in self.object_store.preregister(order.metadata.run_id, tree):
                    self.object_store.put(part, parts[part].deflate())
            return [remove_content_from_message(order)]

    def store_message_and_object_tree(
        self, message: Message, object_tree: ObjectTree, session_id: str
    ) -> tuple[bool, list[str]]:
        """The first reply to an open order. Flower would also pass on a node's own orders."""
        parts = [tree.object_id for tree in objects.iterate_object_tree(object_tree)]
        with self.lock:
            exchange = self.exchanges.get(message.metadata.reply_to_message_id)
            if not exchange or exchange.reply or len(parts) > _MAX_OBJECTS:
                self._cleanup_push_session(session_id, cleanup_messages=False)
                return False, []
            exchange.reply, exchange.session, exchange.parts = object_tree, session_id, parts
            return True, self.preregister_object_tree(object_tree, session_id)

    def store_object(
        self, run_id: int, session_id: str, object_id: str, object_content: bytes
    ) -> bool:
        with self.lock:
            for exchange in self.exchanges.values():
                if exchange.reply and exchange.session == session_id:
                    exchange.size += len(object_content)
                    fits = exchange.size <= self.max_bytes
                    return fits and super().store_object(
                        run_id, session_id, object_id, object_content
                    )
        return False

    def is_answered(self, exchange: _Exchange) -> bool:
        whole = exchange.reply is not None and all(map(self.object_store.get, exchange.parts))
        return whole or exchange.size > self.max_bytes

    def drop_reply(self, exchange: _Exchange) -> None:
        if exchange.reply:
            self._cleanup_push_session(exchange.session, cleanup_messages=False)
            self.object_store.delete(exchange.reply.object_id)
        exchange.reply, exchange.size = None, 0

    def _cleanup_expired_task_tokens_locked(self) -> None:
        """The run lasts as long as this process, and needs no heartbeat."""


class SuperLink(Grid):
    """`app` serves the nodes, and the Grid's methods serve the ServerApp."""

    def __init__(self, roster: Roster, *, bundle: bytes, max_bytes: int) -> None:
        logging.getLogger("flwr").setLevel(logging.CRITICAL)  # the coordinator says it plainly
        self.max_bytes = max_bytes
        self._state = state = _State(roster, max_bytes)
        digest = state.store_fab(Fab("", bundle, {}))
        run_id = state.create_run(
            "fedeeg/fedeeg", "", digest, {}, NOOP_FEDERATION_ID, None, None, TaskType.SERVER_APP
        )
        [self._run] = state.get_run_info(run_ids=[run_id])
        task = self._run.primary_task_id or 0
        state.claim_task(task)
        state.activate_task(task)
        TaskIdentity.run_id, TaskIdentity.task_id = run_id, task
        TaskIdentity.node_id = SUPERLINK_NODE_ID
        self.app = create_app()
        self.app.state.linkstate_factory = SimpleNamespace(state=lambda: state)
        self.app.state.enable_supernode_auth = True

    def serve(self, app: ServerApp) -> None:
        app(self, Context(self._run.run_id, SUPERLINK_NODE_ID, {}, RecordDict(), {}))

    def close(self) -> None:
        with self._state.changed:
            self._state.polls.clear()
            self._state.changed.notify_all()

    def get_node_ids(self) -> list[int]:
        online = self._state.get_nodes(self._run.run_id)
        return [node for node in map(node_of, self._state.roster.admitted()) if node in online]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {}
        for message in messages:
            # A reply needs its order's id, which no other site must be able to work out.
            message.metadata.group_id, message.metadata.ttl = secrets.token_hex(16), _NEVER
            message.metadata.__dict__["_message_id"] = message.object_id
            pushed[message.metadata.message_id] = _Exchange(message)
        with self._state.changed:
            self._state.exchanges |= pushed
            self._state.changed.notify_all()
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """The replies that have arrived whole. Each is given once."""
        with self._state.lock:
            asked = filter(None, map(self._state.exchanges.get, message_ids))
            replies = [self._reply(e) for e in asked if self._state.is_answered(e)]
            self.cancel(reply.metadata.reply_to_message_id for reply in replies)
        return replies

    def cancel(self, message_ids: Iterable[str]) -> None:
        """Any reply to these orders will be ignored."""
        with self._state.lock:
            for message_id in message_ids:
                if exchange := self._state.exchanges.pop(message_id, None):
                    self._state.drop_reply(exchange)
                    self._state.object_store.delete(message_id)

    def cancel_all(self) -> None:
        with self._state.lock:
            self.cancel(list(self._state.exchanges))

    def _reply(self, exchange: _Exchange) -> Message:
        """Addressed from the order, whatever the site says about itself."""
        if exchange.size > self.max_bytes:
            return Message(Error(int(Refusal.TOO_LARGE)), reply_to=exchange.order)
        try:
            contents = {part: self._state.object_store.get(part) or b"" for part in exchange.parts}
            sent: Any = inflate_object_from_contents(exchange.parts[-1], contents)
            return Message(
                sent.error if sent.has_error() else sent.content, reply_to=exchange.order
            )
        except Exception:  # whatever it sent, one site must not end the study
            return Message(Error(ErrorCode.REPLY_MESSAGE_UNAVAILABLE), reply_to=exchange.order)

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Run) -> None:
        self._run = run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        pushed, started = self.push_messages(messages), time.monotonic()
        replies: list[Message] = []
        while len(replies) < len(pushed) and time.monotonic() - started < (timeout or _NEVER):
            time.sleep(0.02)
            replies += self.pull_messages(pushed)
        self.cancel(pushed)
        return replies
