"""Serving a console: views that change nothing, and actions that are posted and logged."""

import html
import secrets
import tempfile
import threading
import webbrowser
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, RedirectResponse, Response

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from fedeeg.pages.console.jobs import Job, Jobs, problem_of
from fedeeg.pages.console.visits import Done, File, Later, Page, Pending, Visit, link, result_of
from fedeeg.pages.local import HEADERS, guarded, refusal
from fedeeg.pages.templates import render

View = Callable[[Visit], Page | File | Done]
Action = Callable[[Visit], Done | Later]

_LARGEST_FORM_MB = 64
_MOST_FIELDS = 50_000
_KEPT_NOTICES = 100
_SAVED_PAGE = "sandbox allow-modals; default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True, kw_only=True)
class Console:
    role: str  # such as "Site"
    name: Callable[[], str]
    tabs: Mapping[str, str]  # each one's view and its label
    views: Mapping[str, View]  # the first page is ""
    actions: Mapping[str, Action]
    record: Callable[..., None]  # appends an event and its details to the audit log
    assets: Sequence[str] = ()  # folders with further scripts and styles


@contextmanager
def open_console(console: Console, *, port: int = 0, browser: bool = False) -> Iterator[str]:
    """Serve it, and give its address, which holds the secret."""
    assets = ("fedeeg/pages/console", *console.assets)
    with (
        guarded(_App(console).respond, assets, posts=True, port=port) as address,
        tempfile.TemporaryDirectory() as folder,
    ):
        if browser:
            # Other accounts can read a browser's command line, so that gets a private file instead.
            start = Path(folder, "open-fedeeg.html")
            forward = f'<meta http-equiv="refresh" content="0; url={html.escape(address)}">'
            write_atomically(start, forward.encode(), private=True)
            threading.Thread(target=webbrowser.open, args=[start.as_uri()], daemon=True).start()
        yield address


class _App:
    def __init__(self, console: Console) -> None:
        self._console, self._jobs = console, Jobs()
        self._views = {**console.views, "working": self._working}
        self._notices: dict[str, str] = {}
        self._acting = threading.Lock()  # so that two tabs cannot interleave a check and a write

    async def respond(self, request: Request, name: str) -> Response | None:
        if request.method != "POST":
            visit = Visit(request.query_params.multi_items(), self._jobs)
            return await run_in_threadpool(self._view, name, visit) if name in self._views else None
        if name not in self._console.actions:
            return None
        length = request.headers.get("content-length", "")
        if not length.isdecimal() or int(length) > _LARGEST_FORM_MB * 2**20:
            return refusal(413, f"That is over {_LARGEST_FORM_MB} MB, the limit for a form.")
        try:
            async with request.form(max_files=20, max_fields=_MOST_FIELDS) as form:
                fields: list[tuple[str, str | File]] = [
                    (key, v if isinstance(v, str) else File(v.filename or "", await v.read()))
                    for key, v in form.multi_items()
                ]
        except (HTTPException, ClientDisconnect, ValueError):
            return refusal(400, "The form is not one that this page sends.")
        by_script = request.headers.get("accept") == "application/json"
        return await run_in_threadpool(self._act, name, Visit(fields, self._jobs), by_script)

    def _view(self, name: str, visit: Visit) -> Response:
        notice = self._notices.get(visit.text("notice"), "")
        try:
            shown = self._views[name](visit)
            if isinstance(shown, Done):
                return RedirectResponse(self._address(shown), 303, HEADERS)
            return _download(shown) if isinstance(shown, File) else self._page(shown, name, notice)
        except Pending as pending:
            waiting = Page("fedeeg/pages/console/working.html.jinja", {"job": pending.job})
            return self._page(waiting, name, notice)
        except Exception as error:
            return self._problem(problem_of(error), name)

    def _act(self, name: str, visit: Visit, by_script: bool) -> Response:
        try:
            with self._acting:
                done = self._logged(name, lambda: self._console.actions[name](visit))
        except Exception as error:
            if by_script:
                return refusal(400, problem_of(error))
            return self._problem(problem_of(error), "")
        if isinstance(later := done, Later):
            job = self._jobs.start(
                later.title, lambda job: self._logged(name, lambda: later.work(job))
            )
            address = link("working", job=job.name)
        else:
            address = self._address(later)
        if by_script:
            return JSONResponse({"go": address}, headers=HEADERS)
        return RedirectResponse(address, 303, HEADERS)

    def _logged(self, name: str, act: Callable[[], Done | Later]) -> Done | Later:
        """Afterwards, so that a damaged log or a full disk cannot keep anyone from withdrawing."""
        try:
            done = act()
        except Exception:
            with suppress(OSError, InputError):
                self._console.record("console", action=name, outcome="refused")
            raise
        outcome = (
            {"outcome": "started"}
            if isinstance(done, Later)
            else {"outcome": "done", **done.details}
        )
        try:
            self._console.record("console", action=name, **outcome)
        except (OSError, InputError) as error:
            if isinstance(done, Later):
                raise
            return replace(
                done, notice=f"{done.notice} It could not be logged: {problem_of(error)}"
            )
        return done

    def _working(self, visit: Visit) -> Done:
        job: Job = visit.jobs.find(visit.text("job"))
        return result_of(job)

    def _address(self, done: Done) -> str:
        """A notice is kept here, so that no address can put words on a page."""
        if not done.notice:
            return done.page or "."
        self._notices[key := secrets.token_hex(4)] = done.notice
        for old in list(self._notices)[:-_KEPT_NOTICES]:
            self._notices.pop(old, None)
        page, mark, anchor = done.page.partition("#")
        return f"{page or '.'}{'&' if '?' in page else '?'}notice={key}{mark}{anchor}"

    def _page(self, page: Page, name: str, notice: str, status: int = 200) -> Response:
        shell = {"console": self._console, "tab": name if page.tab is None else page.tab}
        text = render(page.template, page.values, **shell, notice=notice, link=link)
        return Response(text.encode(errors="replace"), status, HEADERS, "text/html")

    def _problem(self, problem: str, name: str) -> Response:
        page = Page("fedeeg/pages/console/problem.html.jinja", {"problem": problem})
        return self._page(page, name, "", 400)


def _download(file: File) -> Response:
    if file.name.endswith(".html"):
        headers = HEADERS | {"content-security-policy": _SAVED_PAGE}
        return Response(file.content, 200, headers, "text/html")
    named = {"content-disposition": f"attachment; filename*=UTF-8''{quote(file.name, safe='')}"}
    return Response(file.content, 200, HEADERS | named, "application/octet-stream")
