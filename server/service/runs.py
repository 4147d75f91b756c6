"""Running one study or query until it is over, however that comes about."""

from collections.abc import Callable
from functools import partial

from fedeeg.errors import InputError, explained
from server.planning import catalogue
from server.planning.catalogue import Entry, Rules
from server.service.coordinator import Coordinator
from server.service.queries import coordinate_query
from server.service.quorum import QuorumRules
from server.service.studies import coordinate_study
from study.query_schema import Proposal, Query


class _EndedError(Exception):
    pass


def start(running: Coordinator, proposal: Proposal, rules: Rules) -> None:
    """Now, ahead of any queue."""
    entry = catalogue.keep(running.board.federation, proposal)
    catalogue.ask_for(entry, rules, "started")
    run(running, entry, proposal)


def run(
    running: Coordinator,
    entry: Entry,
    proposal: Proposal,
    check: Callable[[], None] = lambda: None,
) -> None:
    """By the rules that were asked for. `check` is called often, and raises to interrupt it."""
    board, asked, ended = running.board, entry.run, entry.note("ended")
    rules = asked.rules if asked else Rules()
    note = entry.note("json")
    version = note.stat().st_mtime_ns

    def unless_ended() -> None:
        check()
        # A new note means that it was ended and asked for again between two looks.
        if ended.exists() or note.stat().st_mtime_ns != version:
            raise _EndedError

    quorum = QuorumRules(**dict(rules), check=unless_ended)
    try:
        if isinstance(proposal, Query):
            coordinate_query(running, proposal, quorum)
        else:
            coordinate_study(running, proposal, quorum)
    except _EndedError:
        board.tell(f"The {entry.kind} {entry.name} was ended.")
    except (InputError, OSError) as error:
        catalogue.conclude(entry, explained(error))
        raise
    else:
        board.persist(partial(catalogue.conclude, entry))
    finally:
        running.link.cancel_all()  # so that no site that comes back gets an order of this one
