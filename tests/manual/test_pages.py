"""The manual builds, its links lead somewhere, and its examples work."""

import re
import runpy
import subprocess
import sys
import tomllib

import pytest

from benchmarks import results
from client.dataset.site_file import read_site_file
from client.federation.membership.policy import DRAFT, Policy
from parties import ROOT, Page
from sim.studies import load_study
from study.defaults import resolve

DOCS = ROOT / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_the_reference_is_that_of_the_code():
    made = runpy.run_path(DOCS / "reference.py")["pages"]()
    kept = {path.name: path.read_text("utf-8") for path in (DOCS / "reference").iterdir()}
    assert kept == made, "Run make docs."


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A link to a missing page, heading or picture is a warning, and so is a page without a link."""
    out = tmp_path_factory.mktemp("manual")
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, out], check=True)
    return out


def test_the_manual_builds_with_its_search_and_loads_nothing_from_elsewhere(built):
    assert "harmonis" in (built / "searchindex.js").read_text("utf-8")
    loaded = [
        page.parent / (own.get("src") or own["href"]).partition("?")[0]
        for page in built.rglob("*.html")
        for tag, own in Page(page.read_text("utf-8")).tags
        if "src" in own or (tag == "link" and own["href"] != "#")
    ]
    assert len(loaded) > 100 and [path for path in loaded if not path.exists()] == []


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "SECURITY.md"])
def test_the_links_from_outside_the_manual_lead_somewhere(built, name):
    links = re.findall(r"]\((?!https:)([^)#]+)#?([^)]*)\)", (ROOT / name).read_text("utf-8"))
    assert links and [path for path, _ in links if not (ROOT / path).exists()] == []
    for path, heading in filter(all, links):
        page = built / path.removeprefix("docs/").replace(".md", ".html")
        assert f'id="{heading}"' in page.read_text("utf-8"), path


def test_the_commands_and_options_in_the_guides_exist():
    parts = (DOCS / "reference/commands.md").read_text("utf-8").split("\n### ")
    known = {part.partition("\n")[0]: part for part in parts}
    text = "".join(path.read_text("utf-8") for path in [ROOT / "README.md", *DOCS.rglob("*.md")])
    found = re.findall(r"(?:^|`)(fedeeg-\w+ [a-z][\w-]*)([^`#\n]*)", text, re.MULTILINE)
    assert len(found) > 50
    for command, rest in found:
        assert all(
            re.search(f"{flag}[ `]", known[command]) for flag in re.findall(r"--[\w-]+", rest)
        ), command


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples("guides/python.md", "python"):
        exec(example, names)
    assert len(names["frame"]) == 18 and names["probabilities"].shape == (20, 2)


@pytest.mark.parametrize("path", sorted(ROOT.glob("sim/recipes/*/*.toml")), ids=lambda p: p.name)
def test_the_recipes_load(path):
    assert load_study(path, {"simulation": {"dataset": path.parent.name}}).model.name == path.stem


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/studies/*")), ids=lambda p: p.name)
def test_the_studies_behind_the_results_load(path):
    dataset = "adhd" if "level" in path.read_text() else "eegmat"
    assert load_study(path, {"simulation": {"dataset": dataset}}).signal.channels


def test_the_example_files_load(tmp_path):
    def saved(page):
        (path := tmp_path / "example.toml").write_text(*examples(f"guides/{page}.md", "toml"))
        return path

    assert load_study(saved("simulating"), {}).federation.rounds == 10
    assert load_study(saved("privacy"), {"simulation": {"dataset": "synthetic"}}).shares_noise
    assert resolve(tomllib.loads(saved("patients").read_text())).from_sums
    assert len(read_site_file(saved("preparing")).recordings) == 3
    assert Policy.model_validate(tomllib.loads(DRAFT)) == Policy()


def test_the_paths_that_the_manual_names_exist():
    text = "".join(path.read_text("utf-8") for path in DOCS.rglob("*.md"))
    folders = "fedeeg|models|study|client|server|sim|tests|deploy|examples|benchmarks|docs"
    paths = set(re.findall(rf"`((?:{folders})/[\w/.-]+)`", text)) - {"fedeeg/whitener"}
    assert len(paths) > 20 and [path for path in paths if not (ROOT / path).exists()] == []


def test_each_table_of_results_has_its_place_on_the_page():
    page = results.PAGE.read_text("utf-8")
    for name in results.TABLES:
        before, after = results.with_table(page, name, ["| new |"]).split("| new |\n")
        assert page.startswith(before) and page.endswith(after) and not after.startswith("|")
    runs = [{"local": {"balanced_accuracy": x, "interval": [x - 0.1, x + 0.2]}} for x in (0.6, 0.7)]
    assert results.score("local")([{"arms": arms} for arms in runs]) == "65.0 (55–85)"
    assert results.spread(float)([1, 2, 6]) == "3.0 [1.0–6.0]"
