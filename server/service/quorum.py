"""Asking real sites, which can be slow, away or unwilling. The study goes on with a quorum."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from flwr.app import Message, RecordDict

from fedeeg.errors import abridge
from server.client_manager import ClientManager, Reader, RoundError, T, TooFewError
from server.monitor.status import Board
from server.service.superlink import SuperLink, node_of
from study import messages
from study.query_schema import Proposal, Query, kind_of
from study.secure_aggregation import protocol

_POLL, _IDLE_POLL = 0.01, 0.1
_LONGEST_PAUSE = 30  # seconds between offers to a site that keeps refusing
_ATTEMPTS = 3  # at one round, when waiting would not mend it


@dataclass(frozen=True, kw_only=True)
class QuorumRules:
    deadline: float = 600  # seconds for a site to answer
    quorum: int | None = None  # None: most of the admitted sites, and at least two
    wait_for_all: bool = False  # before the first round, however long that takes
    sites: Collection[str] | None = None  # that are asked. None: whoever is admitted
    check: Callable[[], None] = lambda: None  # called while waiting; raises to stop


@dataclass
class _SiteState:
    node: int
    ready: bool = False
    offer: str | None = None  # the id of a query that it has yet to answer
    pause: float = 0.5
    next_offer: float = 0
    excuse: str | None = None  # its last fault, until it completes a task


class QuorumClientManager(ClientManager):
    grid: SuperLink

    def __init__(self, grid: SuperLink, study: Proposal, board: Board, rules: QuorumRules) -> None:
        super().__init__(grid, study)
        self._board, self.rules = board, rules
        self._sites: dict[str, _SiteState] = {}
        self._busy: Collection[str] = ()
        self._begun = self._lasting = False
        self._attempts, self._pause = 0, 0.5

    @property
    def quorum(self) -> int:
        federation = self.study.federation
        least = federation.min_group if federation.secure_aggregation else 1
        return max(self.rules.quorum or max(len(self._sites) // 2 + 1, 2), least)

    def present(self, number: int) -> list[str]:
        if number != self.round:
            self.round, self._attempts, self._pause = number, 0, 0.5
        ready = self._gather()
        self._lasting = False
        return ready

    def _gather(self) -> list[str]:
        """After a start, stragglers get one deadline from when the others were enough."""
        rounds, until = self._board.progress.rounds, math.inf
        patient = self.rules.wait_for_all and not (rounds or self._begun)
        while True:
            ready = self.poll_sites()
            awaited = set(rounds[-1].sites if rounds else self._sites) & set(self._sites)
            if patient and len(awaited) >= self.quorum and not awaited <= set(ready):
                aim = f"{self.step} starts when all {len(awaited)} sites are ready"
            elif len(ready) < self.quorum:
                until, awaited = math.inf, set(self._sites)
                aim = f"{self.step} needs {self.quorum} sites, and has {len(ready)}"
            else:
                until = min(until, time.monotonic() + self.rules.deadline)
                aim = f"{self.step} starts within {self.rules.deadline:g} s"
                if self._begun or awaited <= set(ready) or time.monotonic() > until:
                    break
            online = self.grid.get_node_ids()
            absent = [
                f"{name} ({self._state(name, online)})" for name in sorted(awaited - set(ready))
            ]
            more = "sites to be admitted" if self.rules.sites is None else "a start with more sites"
            self._board.wait(f"{aim}. Waiting for {abridge(absent) or more}.")
            time.sleep(_IDLE_POLL)
        for name in sorted(awaited - set(ready)) if not self._begun else ():
            if not self._sites[name].excuse:
                kind = kind_of(self.study).lower()
                self.fault(name, f"was not ready in time, so the {kind} goes on without it")
        self._begun = True
        return ready

    def poll_sites(self) -> list[str]:
        """The sites that are ready now. The study is offered to the others, without waiting."""
        self.rules.check()
        members = self._board.federation.roster.admitted()
        everyone = {member.name: node_of(key) for key, member in members.items()}
        chosen = everyone if self.rules.sites is None else self.rules.sites
        self.nodes = {name: node for name, node in everyone.items() if name in chosen}
        self._sites = {
            name: site
            if (site := self._sites.get(name)) and site.node == node
            else _SiteState(node)
            for name, node in sorted(self.nodes.items())
        }
        online = self.grid.get_node_ids()
        for name, site in self._sites.items():
            for reply in self.grid.pull_messages([site.offer] if site.offer else []):
                site.offer, site.ready = None, bool(self.opened(name, reply, messages.unpack_name))
            if site.node not in online and site.ready:
                self.fault(name, "went offline")
            due = not (site.ready or site.offer) and time.monotonic() >= site.next_offer
            if site.node in online and due:
                query = Message(messages.pack_study(self.study), site.node, messages.QUERY)
                [site.offer] = self.grid.push_messages([query])
        others = {n: "not asked" if node in online else "offline" for n, node in everyone.items()}
        self._board.set(sites=others | {name: self._state(name, online) for name in self._sites})
        return [name for name, site in self._sites.items() if site.ready]

    def declining(self) -> set[str]:
        """Those whose latest word is that they have not approved the study."""
        reason = messages.REASONS[messages.Refusal.UNAPPROVED]
        return {
            name for name, site in self._sites.items() if site.excuse == reason and not site.ready
        }

    def _state(self, name: str, online: Iterable[int]) -> str:
        site = self._sites[name]
        if site.node not in online:
            return "offline"
        if site.ready:
            return "working" if name in self._busy else "ready"
        return site.excuse or "preparing its recordings"

    def answers(
        self, kind: str, orders: Mapping[str, RecordDict], read: Reader[T]
    ) -> Iterator[tuple[str, T]]:
        asked = {name: self._sites[name] for name in orders if name in self._sites}
        sent = [Message(orders[name], site.node, kind) for name, site in asked.items()]
        waiting = dict(zip(asked, self.grid.push_messages(sent), strict=True))
        # To compare at the end, a site trains all the rounds again on its own.
        last = kind == messages.EVALUATE
        deadline = self.rules.deadline * (self.study.federation.rounds if last else 1)
        what = "The sites are comparing the model" if last else self.step
        until, self._busy = time.monotonic() + deadline, waiting
        answers: dict[str, T] = {}
        while waiting:
            self._board.wait(f"{what}. Waiting for {abridge(waiting)}.", announce=False)
            time.sleep(_POLL)
            ready = self.poll_sites()
            for name, order in list(waiting.items()):
                if self._sites.get(name) is not asked[name]:
                    self._board.fault(self.round, name, "was revoked")
                elif replies := self.grid.pull_messages([order]):
                    answers |= self.opened(name, replies[0], read)
                elif name in ready and time.monotonic() > until:
                    self.fault(name, f"missed the deadline of {deadline:g} s", lasting=True)
                elif name in ready:
                    continue
                self.grid.cancel([waiting.pop(name)])
        for name in answers if kind not in protocol.STAGES[:-1] else ():
            asked[name].excuse, asked[name].pause = None, _SiteState.pause
        self.poll_sites()
        return ((name, answers[name]) for name in orders if name in answers and name in self._sites)

    def fault(self, name: str, reason: str, *, lasting: bool = False) -> None:
        if not (site := self._sites.get(name)):
            return
        if reason != site.excuse or lasting:  # a standing refusal is named once
            self._board.fault(self.round, name, reason)
        self._lasting |= lasting
        site.ready, site.excuse = False, reason
        site.next_offer = time.monotonic() + site.pause
        site.pause = min(1.2 * site.pause, _LONGEST_PAUSE)

    def require(self, count: int, *, at_least: int = 1) -> None:
        super().require(count, at_least=max(at_least, self.quorum))

    def postpone(self, why: TooFewError) -> None:
        self._attempts += self._lasting or why.lasting
        self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
        self._board.record("round abandoned", round=self.round, reason=str(why))
        if self._attempts >= _ATTEMPTS:
            excuses = [f"{name} {s.excuse}." for name, s in self._sites.items() if s.excuse]
            kept = "" if isinstance(self.study, Query) else "Earlier rounds are kept. "
            raise RoundError(
                f"{self.step} failed {_ATTEMPTS} times: {why}. {' '.join(excuses)} "
                f"{kept}Start again, perhaps with a new --deadline or --quorum."
            )
        self._board.tell(f"{self.step} will be tried again: {why}.")
        until = time.monotonic() + self._pause
        while time.monotonic() < until:
            self.rules.check()
            time.sleep(_IDLE_POLL)
