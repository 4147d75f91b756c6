"""A Flower Grid inside one process. The simulation's only use of Flower's internals."""

import copy
import itertools
import logging
from collections.abc import Iterable, Sequence

import joblib
from flwr.app import Context, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from client.learning.device import reproducible

_RUN_ID = _TASK_ID = _COORDINATOR = 1


def _context(node_id: int) -> Context:
    return Context(_RUN_ID, node_id, node_config={}, state=RecordDict(), run_config={})


class InProcessGrid(Grid):
    """Messages are copied both ways, so the two sides share nothing that a network would not."""

    def __init__(self, apps: Sequence[ClientApp], pool: joblib.Parallel | None = None) -> None:
        """With a `pool`, apps answer in its processes, and so can remember nothing."""
        self._pool = pool
        self._nodes = {n: (app, _context(n)) for n, app in enumerate(apps, _COORDINATOR + 1)}
        self._pending: dict[str, Message] = {}
        self._ids = map(str, itertools.count())
        self._run = Run.create_empty(_RUN_ID)

    def serve(self, app: ServerApp) -> None:
        TaskIdentity.run_id, TaskIdentity.task_id = _RUN_ID, _TASK_ID
        TaskIdentity.node_id = _COORDINATOR
        logging.getLogger("flwr").setLevel(logging.WARNING)  # it logs every round of every fold
        app(self, _context(_COORDINATOR))

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {next(self._ids): copy.deepcopy(message) for message in messages}
        for message_id, message in pushed.items():
            message.metadata.__dict__["_message_id"] = message_id  # as the SuperLink would
        self._pending |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        """Each site trains only when its reply is about to be read, so few are held at once."""
        asked = [self._pending.pop(key) for key in message_ids if key in self._pending]
        calls = [(*self._nodes[message.metadata.dst_node_id], message) for message in asked]
        if self._pool and asked and asked[0].metadata.message_type == MessageType.TRAIN:
            return self._pool(joblib.delayed(_elsewhere)(*call) for call in calls)
        return (copy.deepcopy(app(message, context)) for app, context, message in calls)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return self.pull_messages(self.push_messages(messages))


def _elsewhere(app: ClientApp, context: Context, message: Message) -> Message:
    TaskIdentity.run_id, TaskIdentity.task_id = _RUN_ID, _TASK_ID
    TaskIdentity.node_id = context.node_id
    with reproducible():
        return app(message, context)
