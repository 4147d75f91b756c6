"""The guards that both consoles have, on a console with a few made-up pages."""

import socket
import subprocess
import sys
import threading
import tomllib

import httpx
import psutil
import pytest

from consoles import Visitor
from fedeeg.errors import InputError
from fedeeg.pages.console.app import Console, open_console
from fedeeg.pages.console.edits import editing, version_of
from fedeeg.pages.console.visits import Done, File, Later, Page, inside
from parties import ROOT, until

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def console():
    log, go_on = [], threading.Event()

    def refuse(visit):
        raise InputError(HOSTILE)

    def work(job):
        for _ in job.watch(range(2), 2):
            go_on.wait()
        return Done("", "Finished.")

    made = Console(
        role="Test",
        name=lambda: HOSTILE,
        tabs={"": "Home"},
        views={
            "": lambda visit: Page("fedeeg/pages/console/problem.html.jinja", {"problem": "None."}),
            "saved": lambda visit: File("report.html", HOSTILE.encode()),
        },
        actions={
            "say": lambda v: Done("", v.text("words")),
            "refuse": refuse,
            "work": lambda v: Later("Slow", work),
        },
        record=lambda event, **details: log.append((details["action"], details["outcome"])),
    )
    with open_console(made) as address:
        visitor = Visitor(address)
        visitor.log, visitor.go_on = log, go_on
        yield visitor


def test_it_listens_on_loopback_alone(console):
    port = httpx.URL(console.address).port
    own = [
        c
        for c in psutil.Process().net_connections()
        if c.status == "LISTEN" and c.laddr.port == port
    ]
    assert [(c.family, c.laddr.ip) for c in own] == [(socket.AF_INET, "127.0.0.1")]


def test_only_its_own_pages_with_the_secret_can_look_or_act(console):
    url = httpx.URL(console.address)
    own, before = f"http://127.0.0.1:{url.port}", list(console.log)
    assert len(url.path.strip("/")) == 32
    with httpx.Client(trust_env=False) as web:
        for address, headers, status in [
            (f"{own}/", {"origin": own}, 404),
            (f"{own}/{'0' * 32}/", {"origin": own}, 404),
            (console.address, {"origin": "http://127.0.0.1:1"}, 403),
            (console.address, {"origin": "null"}, 403),
            (
                console.address,
                {"host": "elsewhere.invalid", "origin": "http://elsewhere.invalid"},
                400,
            ),
        ]:
            assert web.get(address, headers=headers).status_code == status
            assert web.post(address + "say", headers=headers).status_code == status
        assert web.post(console.address + "say").status_code == 403
        assert web.get(console.address + "say").status_code == 404
        assert web.get(console.address + "..%2F..%2Fpyproject.toml").status_code == 404
        endless = web.post(console.address + "say", headers={"origin": own}, content=iter([b"a=1"]))
    assert (endless.status_code, console.log) == (413, before)


def test_text_stays_text_and_every_action_is_logged(console):
    for shown in (console.post("say", words=HOSTILE), console.post("refuse")):
        assert shown.said.count(HOSTILE) == 3
        assert [own for tag, own in shown.page.tags if tag == "script"] == [
            {"src": "console.js", "defer": None}
        ]
        assert shown.headers["content-security-policy"].startswith("default-src 'self';")
    assert console.log[-2:] == [("say", "done"), ("refuse", "refused")]
    assert "Forged" not in console.get(notice="Forged").said
    assert console.get("saved").headers["content-security-policy"].startswith("sandbox")


def test_long_work_shows_progress_and_holds_up_no_other_action(console):
    waiting = httpx.post(console.address + "work", **console.options)
    assert (
        "0 of 2 are done" in waiting.text
        and "Meanwhile" in console.post("say", words="Meanwhile").said
    )
    console.go_on.set()
    assert "Finished." in console.get("working", **waiting.url.params).said
    assert console.log[-3:] == [("work", "started"), ("say", "done"), ("work", "done")]


def test_no_field_names_a_path_outside_the_folder(tmp_path):
    (folder := tmp_path / "site").mkdir()
    assert inside(folder, "a/b.edf") == folder / "a/b.edf"
    names = ["../secret", "a/../../secret", str(tmp_path / "secret"), "", "a\0"]
    if sys.platform != "win32":
        (folder / "link").symlink_to(tmp_path)
        names.append("link/secret")
    for name in names:
        with pytest.raises(InputError, match="not in this console's folder"):
            inside(folder, name)


def test_an_edit_keeps_comments_and_never_overwrites_another(tmp_path):
    (path := tmp_path / "a.toml").write_bytes(b"# caf\xe9\r\nn = 1 # mine\r\n")
    seen = version_of(path)
    with editing(path, seen, lambda keys: None) as document:
        document["n"] = 2
    assert path.read_bytes() == "# café\r\nn = 2 # mine\r\n".encode()
    with pytest.raises(InputError, match="another tab"), editing(path, seen, lambda keys: None):
        pass
    with (
        pytest.raises(KeyError),
        editing(path, version_of(path), lambda keys: keys["n"]) as document,
    ):
        del document["n"]
    assert tomllib.loads(path.read_text("utf-8")) == {"n": 2}


SAVING = """
import os, sys, time
from pathlib import Path
from fedeeg.pages.console.edits import editing, version_of
path = Path(sys.argv[1])
os.fsync = lambda _: time.sleep(600)
with editing(path, version_of(path), lambda keys: None) as document:
    document["n"] = 2
"""


def test_a_console_that_is_killed_while_it_saves_leaves_the_file_whole(tmp_path):
    (path := tmp_path / "a.toml").write_text("n = 1")
    with subprocess.Popen([sys.executable, "-c", SAVING, path], cwd=ROOT) as saving:
        until(lambda: [file for file in tmp_path.glob(".*") if file.stat().st_size])
        saving.kill()
    assert path.read_text() == "n = 1"
    with editing(path, version_of(path), lambda keys: None) as document:
        document["n"] = 3
    assert path.read_text() == "n = 3"
