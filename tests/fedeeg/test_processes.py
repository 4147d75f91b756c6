"""Children follow their parent and get to clean up, on Windows too."""

import os
import subprocess
import sys
import sysconfig
import venv

import psutil
import pytest

import children
from children import PIPED
from fedeeg.imports import ROOT
from fedeeg.processes import child
from parties import until
from windows import only_on_windows


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), str(ROOT / "tests")]))


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Of a virtual environment, so on Windows it is a launcher that starts the real one."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, symlinks=sys.platform != "win32")
    [packages] = folder.rglob("site-packages")
    (packages / "ours.pth").write_text(sysconfig.get_path("purelib"))
    return folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_child_loads_numpy_in_its_parent_s_environment_and_can_say_any_name(python):
    start = (
        "import sys; from children import *\n"
        "with child(load_numpy, stdout=sys.stdout) as other: other.wait(100)"
    )
    said = subprocess.run([python, "-c", start], check=True, **PIPED).stdout
    assert said.strip() == f"Łódź 2.0 {python.parents[1]}"


@pytest.mark.parametrize("doing", ["sleep", "listen"])
def test_a_child_that_is_ended_cleans_up(doing, tmp_path, monkeypatch):
    monkeypatch.setattr("fedeeg.processes._CLEAN_UP_SECONDS", 60)  # the machine may be busy
    log = tmp_path / "log"
    with log.open("wb") as file, child(children.clean_up, doing, stdout=file) as process:
        sleeper = int(until(log.read_text))
    assert log.read_text().endswith("cleaned up\n") and process.returncode == 0
    until(lambda: sleeper == process.pid or has_ended(sleeper))


@pytest.mark.parametrize("keep", ["keep_a_child", "keep_a_worker"])
def test_nothing_outlives_a_parent_that_is_killed(keep, python):
    command = [python, "-c", f"import children; children.{keep}()"]
    with subprocess.Popen(command, **PIPED) as parent:
        orphan = int(parent.stdout.readline())
        assert not has_ended(orphan)
        parent.kill()
        until(lambda: has_ended(orphan))


@only_on_windows
def test_closing_the_window_acts_as_ctrl_c_does():
    command = [sys.executable, "-c", "import children; children.close_the_window()"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "cleaned up\n")
