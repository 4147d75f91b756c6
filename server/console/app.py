"""The coordinator's console, put together from its pages."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any

from fedeeg.errors import InputError
from fedeeg.pages.console.app import Console, open_console
from fedeeg.pages.console.visits import Done, Visit
from server.console import drafts, federation, sites, studies
from server.console.desk import Desk

# Each has VIEWS and ACTIONS, by name: functions of the desk and a visit.
_PARTS: tuple[ModuleType, ...] = (federation, sites, studies, drafts)
_TABS = {"": "Overview", "sites": "Sites", "studies": "Studies", "health": "Health"}
_FIRST = "Create the federation first."


def _view(desk: Desk, name: str, view: Callable[..., Any], visit: Visit) -> Any:
    return view(desk, visit) if desk.exists or not name else Done("", _FIRST)


def _act(desk: Desk, name: str, act: Callable[..., Any], visit: Visit) -> Any:
    if not desk.exists and name != "create":
        raise InputError(_FIRST)
    return act(desk, visit)


@contextmanager
def coordinator_console(desk: Desk, *, port: int = 0, browser: bool = False) -> Iterator[str]:
    """Run the coordinator, serve its console, and give the address."""

    def name() -> str:
        with suppress(InputError, OSError):
            return desk.federation.settings.name
        return desk.folder.name

    console = Console(
        role="Coordinator",
        name=name,
        tabs=_TABS,
        views={k: partial(_view, desk, k, v) for part in _PARTS for k, v in part.VIEWS.items()},
        actions={k: partial(_act, desk, k, a) for part in _PARTS for k, a in part.ACTIONS.items()},
        record=desk.record,
    )
    with open_console(console, port=port, browser=browser) as address, desk.running():
        yield address
