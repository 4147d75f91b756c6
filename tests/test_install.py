import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("fedeeg", "models", "study", "client", "server", "sim")


def files(root):
    found = (path for package in PACKAGES for path in (root / package).rglob("*"))
    return {p.relative_to(root) for p in found if p.is_file() and "__pycache__" not in p.parts}


def test_a_wheel_is_whole_and_runs_the_demonstration_outside_the_checkout(tmp_path):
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

    (tmp_path / "models.py").write_text("raise SystemExit('a file of the user ran')")
    environment = os.environ | {"PYTHONPATH": str(installed)}
    command = [sys.executable, "-m", "sim"]
    assert "predict" in subprocess.check_output(
        [installed / "bin" / "fedeeg-site", "--help"], cwd=tmp_path, env=environment, text=True
    )
    assert "synthetic" in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    results = json.loads((tmp_path / "runs/demo/results.json").read_text())
    assert (results["model"], results["synthetic"]) == ("camnn", True)
    assert results["arms"]["federated"]["interval"][0] > 0.6
