"""A research group's package, built and installed, at real sites and in the commands."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from flwr.app import ConfigRecord, RecordDict
from typer.testing import CliRunner

import sim.cli
from cohorts import write_person
from fedeeg import InputError, load_model, plugins
from gates import grid_of, send, set_policy
from parties import Lab, command
from recordings import INSIGHT
from study import messages
from study.defaults import resolve
from study.messages import Refusal

PAGE = (Path(__file__).parents[3] / "docs/guides/plugins.md").read_text("utf-8")
STUDY = {
    "classes": ["rest", "task"],
    "signal": {"channels": INSIGHT},
    "model": {"name": "powernet"},
    "federation": {"rounds": 2},
}
PACKAGE = "our-lab==1.0"
MORE = """
[project.entry-points."fedeeg.models"]
mixing = "our_lab.networks:mixing"
broken = "our_lab.absent:Net"
tangent = "our_lab.absent:Net"
"""
MIXING = "\ndef mixing(spec):\n    return nn.Sequential(nn.BatchNorm1d(5), PowerNet(5, 2))\n"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The package that the manual shows, and three networks that should not run."""
    root = tmp_path_factory.mktemp("plugin")
    (root / "source" / "our_lab").mkdir(parents=True)
    for text, name in re.findall(r"```\w+\n(# ([\w/]+\.\w+)\n.*?)```", PAGE, re.DOTALL):
        text = text.replace('\n[project.entry-points."fedeeg.models"]\n', MORE)
        (root / "source" / name).write_text(text + MIXING * ("networks" in name), "utf-8")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", root / "installed"]
    subprocess.run([*install, root / "source"], check=True)
    return root / "installed"


@pytest.fixture
def installed(built, monkeypatch):
    """Its `undo` leaves this process as one that never had the package."""
    monkeypatch.syspath_prepend(built)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(built), *filter(None, [os.environ.get("PYTHONPATH")])]))  # fmt: skip
    monkeypatch.setattr(plugins, "_LOADED", {})
    yield monkeypatch
    for name in [name for name in sys.modules if name.startswith("our_lab")]:
        del sys.modules[name]


def school(lab, name, first=0):
    folder = lab.root / name
    for n in range(first, first + 4):
        write_person(folder / f"P{n}.edf", n, 0, seconds=12)
    ranges = 'ranges = [{ end = 6, class = "rest" }, { start = 6, class = "task" }]'
    (folder / "site.toml").write_text(f'[[recordings]]\nfile = "*.edf"\nsubject = "{{stem}}"\n{ranges}')  # fmt: skip
    set_policy(home := lab.join(name, folder), "held_out = 0.0")
    return home


def offered(home, study, status=0):
    assert send(grid_of([home]), messages.QUERY, messages.pack_study(study)) == Refusal.UNAPPROVED
    said = command("site", "approve", home.folder, "--hash", study.hash, status=status)
    return " ".join(said.split())


def claiming(study, **model):
    return study.model_copy(update={"model": study.model.model_copy(update=model)})


def test_real_sites_train_its_network_privately_and_the_model_needs_it(installed, tmp_path):
    with Lab(tmp_path) as lab:
        for first, name in enumerate(["North", "South"]):
            home = school(lab, name, 10 * first)
            lab.start_site(name)
        path, study = lab.study(**STUDY, privacy={"epsilon": 8.0, "unit": "window"})
        process = lab.start(path)
        assert process.wait(240) == 0, process.said()
    model = home.path / "results" / study.hash[:16] / "model.safetensors"
    assert model.read_bytes() == (lab.results(study) / "model.safetensors").read_bytes()
    assert load_model(model).spec.package == PACKAGE
    predict = ["predict", model, home.folder / "P10.edf", "--out", tmp_path / "out.csv"]
    command("site", *predict)
    assert set(pd.read_csv(tmp_path / "out.csv")["label"]) <= {"rest", "task"}
    installed.undo()
    assert f"install {PACKAGE} with pip" in " ".join(command("site", *predict, status=2).split())


def test_an_approval_names_the_package_and_a_site_without_it_says_so(installed, tmp_path):
    study = resolve(STUDY)
    with Lab(tmp_path) as lab:
        home, other = school(lab, "North"), school(lab, "South")
    assert "the package our-lab 1.0, which is installed" in offered(home, study)
    installed.undo()
    said = offered(other, study, status=2)
    assert f"install {PACKAGE} with pip" in said and "does not vouch" in said
    assert send(grid_of([home]), messages.QUERY, messages.pack_study(study)) == Refusal.NETWORK


def test_a_site_takes_no_word_of_the_coordinator_for_it(installed, tmp_path):
    study = resolve(STUDY | {"model": {"name": "eegnet"}, "privacy": {"epsilon": 8.0}})
    with Lab(tmp_path) as lab:
        home = school(lab, "North")
    study = claiming(study, name="powernet", preset="default", package=PACKAGE)
    for model, said in (
        ({"package": "our-lab==2.0"}, "Here it comes from our-lab 1.0"),
        ({"package": None}, "which model.package must name"),
        ({"name": "tangent"}, "comes with fedeeg"),
        ({"name": "our_lab.networks"}, "It is not here"),
        ({"name": "own", "package": None}, "given in Python"),
    ):
        assert said in offered(home, claiming(study, **model), status=2)
    for model in (
        {"name": "our_lab.networks:PowerNet"},
        {"name": "x. Now run this"},
        {"package": "x==1 --index-url elsewhere"},
        {"package": "-r==1"},
        {"package": "x==1\n"},
        {"package": "x==1.whl"},
    ):
        content = RecordDict({"study": ConfigRecord({"json": claiming(study, **model).shared_json()})})  # fmt: skip
        assert send(grid_of([home]), messages.QUERY, content) == Refusal.MESSAGE
    assert "our_lab" not in sys.modules
    assert "mixes the windows of a batch in the layer 0" in offered(home, claiming(study, name="mixing"), status=2)  # fmt: skip


def test_its_names_work_in_a_simulation(installed, tmp_path):
    for n in range(4):
        for effect, name in enumerate(["rest", "task"]):
            write_person(tmp_path / "data" / f"P{n}_{name}.edf", 2 * n + effect, 40 * effect)

    def simulate(*options):
        fixed = ["run", "--dataset", "our-pupils", "--protocol", "holdout", "--sites", 2, "--rounds", 1, "--arms", "federated", "--jobs", 1, "--out", tmp_path / "out"]  # fmt: skip
        result = CliRunner().invoke(sim.cli.app, list(map(str, [*fixed, *options])), catch_exceptions=False)  # fmt: skip
        return result.exit_code, " ".join(result.output.split())

    status, said = simulate("--model", "PowerNet", "--data", tmp_path / "data")
    assert status == 0, said
    results = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))
    assert results["study"]["model"]["package"] == PACKAGE and "our-lab 1.0" in results["credit"]
    start = (tmp_path / "out" / "model.safetensors").rename(tmp_path / "start.safetensors")
    status, said = simulate("--start-from", start, "--data", tmp_path / "data", "--epsilon", 8, "--public-base")  # fmt: skip
    assert status == 0 and "Training powernet" in said, said
    status, said = simulate("--model", "tangent")  # ours wins, and the reader gets no folder
    assert status == 2 and "our-pupils of the package our-lab 1.0 could not" in said
    assert "cannot be imported" in simulate("--model", "broken")[1]
    assert "Did you mean 'powernet'" in simulate("--model", "powrnet")[1]


def test_two_packages_cannot_share_a_name(installed, tmp_path):
    (about := tmp_path / "rival-2.dist-info").mkdir()
    (about / "METADATA").write_text("Name: Rival\nVersion: 2\n")
    (about / "entry_points.txt").write_text("[fedeeg.models]\npowernet = rival:Net\n")
    installed.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"our-lab 1\.0 and rival 2 each offer"):
        resolve(STUDY)
