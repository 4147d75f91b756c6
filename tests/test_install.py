import importlib.util
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from consoles import Visitor, console_of

ROOT = Path(__file__).parents[1]
PACKAGES = ("fedeeg", "models", "study", "client", "server", "sim")


def files(root):
    found = (path for package in PACKAGES for path in (root / package).rglob("*"))
    return {p.relative_to(root) for p in found if p.is_file() and "__pycache__" not in p.parts}


def test_a_wheel_is_whole_and_runs_the_demonstration_and_consoles_anywhere(tmp_path, monkeypatch):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "-t", installed, source], check=True
    )
    assert files(installed) == files(ROOT)

    for name in ("models.py", "client.py", "study/__init__.py"):  # the workers must ignore them too
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("raise SystemExit('a file of the user ran')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(installed))
    assert "synthetic" in subprocess.check_output([sys.executable, "-m", "sim"], text=True)
    results = json.loads((tmp_path / "runs/demo/results.json").read_text())
    assert (results["model"], results["synthetic"]) == ("camnn", True)
    assert results["arms"]["federated"]["interval"][0] > 0.6
    for program, words in (("site", "Check your recordings"), ("server", "Create the federation")):
        (folder := tmp_path / f"our-{program}").mkdir()
        command = [installed / f"bin/fedeeg-{program}", "open", folder, "--no-browser"]
        with console_of(command, tmp_path / "log.txt", tmp_path) as process:
            assert words in Visitor(process.address).get().said


@pytest.fixture
def installer(monkeypatch):
    """deploy/install.py, with the commands that it would run."""
    spec = importlib.util.spec_from_file_location("install", ROOT / "deploy/install.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

    def commands(platform, *arguments, other_torch=False):
        ran = []
        system = SimpleNamespace(**vars(sys) | {"platform": platform})
        monkeypatch.setattr(module, "sys", system)
        monkeypatch.setattr(module, "run", lambda words, _: ran.append(" ".join(map(str, words))))
        monkeypatch.setattr(module, "has_other_torch", lambda *_: other_torch)
        module.install(module.parse(list(map(str, arguments))))
        return "\n".join(ran)

    return commands


@pytest.mark.parametrize(
    ("platform", "flags", "builds"),
    [("linux", [], ["cpu"]), ("linux", ["--gpu"], []), ("win32", [], []), ("win32", ["--gpu"], ["cu130"])],
)  # fmt: skip
def test_the_installer_takes_the_cpu_build_unless_a_gpu_is_wanted(
    installer, tmp_path, platform, flags, builds
):
    ran = installer(platform, "--into", tmp_path, *flags, other_torch=True)
    assert re.findall(r"--index-url \S+/(\w+) torch", ran) == builds
    assert ran.index("uninstall") < ran.index("constraints.txt") < ran.index(f"{ROOT}[live]")


def test_the_image_takes_the_cpu_build_first():
    recipe = (ROOT / "deploy/Dockerfile").read_text()
    assert re.search(r"^ARG TORCH_INDEX=\S+/cpu$", recipe, re.MULTILINE)
    assert re.search(r"^RUN .*--index-url \$TORCH_INDEX torch", recipe, re.MULTILINE)


def test_the_installer_takes_a_wheel_and_refuses_what_it_cannot_use(installer, tmp_path, capsys):
    (wheel := tmp_path / "fedeeg-0.1.0-py3-none-any.whl").touch()
    ran = installer("linux", wheel, "--into", tmp_path / "new", "--extras", "live,export")
    assert f"{wheel}[live,export]" in ran and "--editable" not in ran
    for arguments, words in ([tmp_path / "lost.whl"], "no wheel"), (["--into", tmp_path], "other"):
        with pytest.raises(SystemExit, match="2"):
            installer("linux", *arguments)
        assert words in capsys.readouterr().err
