"""Starting after a restart. Task Scheduler is a stand-in, so nothing is ever registered."""

import subprocess
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from client.cli import autostart
from fedeeg.processes import running
from fedeeg.system import scheduler
from parties import Lab, command


@pytest.fixture
def home(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab.join("North", tmp_path / "Łódź & co")


@pytest.fixture
def tasks(monkeypatch):
    registered = {}

    def schtasks(words, **_):
        _, verb, _, name, *more = words
        if verb == "/Create":
            registered[name] = ElementTree.fromstring(Path(more[1]).read_bytes())
        is_known = name in registered
        if verb == "/Delete":
            registered.pop(name, None)
        return subprocess.CompletedProcess(words, int(not is_known), "", "ERROR: No such task.")

    stand_in = SimpleNamespace(run=schtasks, list2cmdline=subprocess.list2cmdline)
    monkeypatch.setattr(scheduler, "subprocess", stand_in)
    monkeypatch.setattr(scheduler, "_account", lambda: "S-1-5-21-1")
    monkeypatch.setattr(autostart, "HAS_SCHEDULER", True)
    return registered


def test_a_site_has_one_task_which_can_be_changed_and_removed(home, tasks):
    assert "whenever you sign in" in command("site", "autostart", home.folder, "--threads", 2)
    [task] = tasks.values()
    assert task.findtext(".//{*}Arguments").endswith(f'"{home.folder}" --device=auto --threads=2')
    assert task.findtext(".//{*}LogonTrigger/{*}UserId") == "S-1-5-21-1"
    assert task.findtext(".//{*}ExecutionTimeLimit") == "PT0S"
    command("site", "autostart", home.path / "..", "--at-boot")
    [task] = tasks.values()
    assert task.find(".//{*}BootTrigger") is not None
    command("site", "autostart", home.folder, "--remove")
    assert tasks == {}
    assert "No such task" in command("site", "autostart", home.folder, "--remove", status=2)


def test_it_needs_a_member_and_windows(home, tasks, tmp_path, monkeypatch):
    assert "joined no federation" in command("site", "autostart", tmp_path, status=2)
    monkeypatch.setattr(autostart, "HAS_SCHEDULER", False)
    assert "fedeeg-site.service" in command("site", "autostart", home.folder, status=2)
    assert tasks == {}


def test_the_task_waits_for_a_console_then_starts_the_site_and_logs_a_mistake(home, monkeypatch):
    (home.path / "policy.toml").write_text("min_subjects = 'few'")
    console, log = running(home.path), home.path / "site.log"

    def close_the_console(_):
        assert not log.exists()
        console.__exit__(None, None, None)

    console.__enter__()
    monkeypatch.setattr(autostart, "time", SimpleNamespace(sleep=close_the_console))
    command("site", "autostart", "--run", home.folder, status=2)
    assert "min_subjects" in log.read_text("utf-8") and "Łódź" in log.read_text("utf-8")
