"""The site's console, put together from its pages."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType

from client.console import recordings
from client.console.pages import joining, models, overview, privacy, streams, studies, webcam
from client.console.site import Site
from fedeeg.errors import InputError
from fedeeg.pages.console.app import Console, open_console

# Each has VIEWS and ACTIONS, by name: functions of the site and a visit.
_PARTS: tuple[ModuleType, ...] = (
    overview,
    recordings,
    joining,
    studies,
    privacy,
    models,
    streams,
    webcam,
)
_TABS = {
    "": "Overview",
    "recordings": "Recordings",
    "federation": "Federation",
    "studies": "Studies",
    "privacy": "Privacy",
    "models": "Models",
    "streams": "Record and live",
}


@contextmanager
def site_console(site: Site, *, port: int = 0, browser: bool = False) -> Iterator[str]:
    """Run the site, serve its console, and give the address."""

    def name() -> str:
        with suppress(InputError):
            return site.home.name
        return site.folder.name

    console = Console(
        role="Site",
        name=name,
        tabs=_TABS,
        views={key: partial(view, site) for part in _PARTS for key, view in part.VIEWS.items()},
        actions={key: partial(act, site) for part in _PARTS for key, act in part.ACTIONS.items()},
        record=site.record,
    )
    with open_console(console, port=port, browser=browser) as address, site.running():
        yield address
