"""Asking the sites, on any Flower Grid. Here every site must answer, as in a simulation."""

from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedeeg.errors import InputError
from study import messages
from study.query_schema import Proposal, Query

_LASTING = (
    messages.Refusal.NOT_FINITE,
    messages.Refusal.OVERFLOW,
    messages.Refusal.TOO_LARGE,
    messages.Refusal.BUDGET,
    messages.Refusal.REGROUPED,
)
T = TypeVar("T")
P = TypeVar("P", bound=Proposal)
Reader = Callable[[RecordDict], T]


class RoundError(InputError):
    """A round could not be completed. Nothing of it was averaged."""


class TooFewError(Exception):
    """Too few sites are left to finish this attempt at a round."""

    def __init__(self, why: str, *, lasting: bool = False) -> None:
        super().__init__(why)
        self.lasting = lasting


class ClientManager(Generic[P]):
    def __init__(self, grid: Grid, study: P) -> None:
        self.grid, self.study = grid, study
        self.nodes: dict[str, int] = {}
        self.round = 0
        self.exhausted: set[str] = set()  # the sites that will send no more updates

    @property
    def step(self) -> str:
        return "The query" if isinstance(self.study, Query) else f"Round {self.round}"

    def present(self, number: int) -> list[str]:
        """The sites for this round, sorted: a sum of floats depends on its order."""
        self.round = number
        self.nodes = self.nodes or self._discover()
        return sorted(self.nodes)

    def ask(self, kind: str, orders: Mapping[str, RecordDict], read: Reader[T]) -> dict[str, T]:
        """The sound answers, by site, in the order of `orders`."""
        return dict(self.answers(kind, orders, read))

    def answers(
        self, kind: str, orders: Mapping[str, RecordDict], read: Reader[T]
    ) -> Iterator[tuple[str, T]]:
        """The same one by one, so that none need be kept if the Grid answers in order."""
        sent = [Message(content, self.nodes[name], kind) for name, content in orders.items()]
        replies, early = iter(self.grid.send_and_receive(sent)), dict[int, Message]()
        for name in orders:
            while self.nodes[name] not in early and (reply := next(replies, None)):
                early[reply.metadata.src_node_id] = reply
            yield from self.opened(name, early.pop(self.nodes[name], None), read).items()
        next(replies, None)  # lets the Grid finish

    def opened(self, name: str, reply: Message | None, read: Reader[T]) -> dict[str, T]:
        """The site's answer under its name, or nothing if it is at fault."""
        if reply is None:
            self.fault(name, "did not reply")
        elif reply.has_error():  # its text is never shown: it could be anything
            if (code := reply.error.code) == messages.Refusal.BUDGET:
                self.exhausted.add(name)
            reason = messages.REASONS.get(code, f"failed with Flower's error code {code}")
            self.fault(name, reason, lasting=code in _LASTING)
        else:
            try:
                return {name: read(reply.content)}
            except messages.BadUpdateError as error:
                self.fault(name, str(error), lasting=True)
            except Exception:  # whatever it sent, one site must not end the study
                self.fault(name, "sent a reply that cannot be read", lasting=True)
        return {}

    def fault(self, name: str, reason: str, *, lasting: bool = False) -> None:
        """A `lasting` fault would come again if the round were repeated."""
        raise RoundError(f"In {self.step.lower()}, {name} {reason}.")

    def require(self, count: int, *, at_least: int = 1) -> None:
        if count < at_least:
            raise TooFewError(f"it needs {at_least} sites, and has {count}")

    def postpone(self, why: TooFewError) -> None:
        """Returns if the round is to be tried again."""
        raise RoundError(f"{self.step} was abandoned: {why}.")

    def _discover(self) -> dict[str, int]:
        offer = messages.pack_study(self.study)
        queries = [Message(offer, node, messages.QUERY) for node in self.grid.get_node_ids()]
        nodes = {
            messages.unpack_name(reply.content): reply.metadata.src_node_id
            for reply in self.grid.send_and_receive(queries)
            if reply.has_content()
        }
        if not nodes or len(nodes) < len(queries):
            raise RoundError(
                f"{len(queries)} sites are connected, but they gave {len(nodes)} different names. "
                "Each site must answer, with a name of its own."
            )
        return nodes
