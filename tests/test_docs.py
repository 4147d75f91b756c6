import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

from client.dataset.site_file import read_site_file
from client.federation.membership.policy import DRAFT, Policy
from sim.studies import load_study
from study.defaults import resolve
from study.schema import Privacy

DOCS = Path(__file__).parents[1] / "docs"


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(example("development.md", "python"), names)
    assert names["probabilities"].shape == (20, 2)


def test_the_notebook_example_runs():
    names = {}
    exec(example("python.md", "python"), names)
    assert len(names["frame"]) == 18


@pytest.mark.parametrize("path", sorted(DOCS.glob("../sim/recipes/*/*.toml")), ids=lambda p: p.name)
def test_the_recipes_load(path):
    assert load_study(path, {"simulation": {"dataset": path.parent.name}}).model.name == path.stem


@pytest.mark.parametrize("path", sorted(DOCS.glob("../benchmarks/studies/*")), ids=lambda p: p.name)
def test_the_studies_behind_the_results_load(path):
    dataset = "adhd" if "level" in path.read_text() else "eegmat"
    assert load_study(path, {"simulation": {"dataset": dataset}}).signal.channels


def test_the_example_study_loads_and_every_key_is_documented(tmp_path):
    (tmp_path / "study.toml").write_text(example("studies.md", "toml"))
    study, page = load_study(tmp_path / "study.toml", {}), (DOCS / "studies.md").read_text("utf-8")
    page += (DOCS / "adaptation.md").read_text("utf-8").replace("`federation.", "`")
    page = page.replace("[privacy]", "privacy")
    keys = [key for name, v in study for key in (dict(v) if isinstance(v, BaseModel) else [name])]
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_every_key_of_privacy_and_policy_is_documented():
    pages = "".join((DOCS / name).read_text("utf-8") for name in ("privacy.md", "joining.md"))
    keys = {*Privacy.model_fields, *Policy.model_fields} - {"format"}
    assert [key for key in keys if f"`{key}`" not in pages] == []
    assert Policy.model_validate(tomllib.loads(DRAFT)) == Policy()


def test_the_example_site_file_loads(tmp_path):
    (tmp_path / "site.toml").write_text(example("sites.md", "toml"))
    assert len(read_site_file(tmp_path / "site.toml").recordings) == 3


def test_the_paths_in_the_map_exist():
    page = (DOCS / "development.md").read_text("utf-8")
    paths = re.findall(r"`((?:fedeeg|models|study|client|server|sim|tests)/[\w/.]+)`", page)
    assert len(paths) > 20 and [p for p in paths if not (DOCS.parent / p).exists()] == []


def test_the_example_patient_study_loads():
    assert resolve(tomllib.loads(example("patients.md", "toml"))).from_sums
