import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

from sim.cli import app
from sim.report import folder
from sim.reproduce import run
from sim.reproduce.catalogue import NAMES, paper_named
from sim.reproduce.reproduction import COLUMNS, Paper, Reproduction, Score, Table

HOSTILE = "<script>alert(1)</script> | [bold]*x*"


def invoke(*words, columns=80):
    return CliRunner().invoke(app, ["reproduce", *map(str, words)], env={"COLUMNS": str(columns)})


class Recipe:
    """Trains nothing, and keeps what it was asked."""

    def __init__(self):
        self.requests, self.changes = [], {}

    def __call__(self, request):
        self.requests.append(request)
        figure = Figure((2, 1))
        figure.text(0.5, 0.5, str(request.seed))
        sound = Score(np.float32(0.75), (0.7, 0.8))
        rows = [("Net", Score(0.8304), Score(0.91, (0.9, 0.92)), sound, sound), (HOSTILE, None, float("nan"), np.int64(245650), 0.012345)]  # fmt: skip
        found = Reproduction(
            data="Some recordings.",
            stand_in=True,
            target_data="none.",
            schedule="Two rounds.",
            tables=[Table("Accuracy", ("Model", *COLUMNS), rows), Table("Empty", ("A", "B"), [])],
            figures={f"../Seed {request.seed}": figure, "Loss, by round": Figure((1, 1))},
            departures=(HOSTILE,),
        )
        return replace(found, **self.changes)


@pytest.fixture
def recipe(monkeypatch, tmp_path):
    recipe = Recipe()
    paper = Paper(citation="A paper, 2021.", needs="EEG.", datasets=("eegmat", "folder"), detect=lambda data: "eegmat", time="None.", reproduce=recipe)  # fmt: skip
    for module in (sys.modules["sim.cli.reproduce"], run):
        monkeypatch.setattr(
            module, "paper_named", lambda n: paper if n in NAMES else paper_named(n)
        )
    monkeypatch.chdir(tmp_path)
    return recipe


def files_in(path):
    return {p.name: p.read_bytes() for p in path.iterdir() if p.is_file()}


def test_every_form_holds_the_published_figure_beside_ours(recipe, tmp_path):
    result = invoke("camnn", columns=140)
    out = tmp_path / "runs/reproduce-camnn"
    assert sorted(p.name for p in out.iterdir()) == ["figure-1.png", "figure-2-loss.png", "report.html", "reproduction.json", "tables.md"]  # fmt: skip
    assert re.search(r"Net +83.04% +91.0% \(90.0 to 92.0\) +75.0% \(70.0 to 80.0\)", result.output)
    assert "| Net | 83.04% | 91.0% (90.0 to 92.0) | 75.0% (70.0" in (out / "tables.md").read_text()
    page = (out / "report.html").read_text()
    assert "83.04%" in page and "245,650" in page
    assert set(re.findall(r'(?:src|href)="(.{14})', page)) == {"data:image/png"}
    stored = json.loads((out / "reproduction.json").read_text())
    assert stored["format"] == 1
    assert stored["tables"][0]["rows"][0][3] == {"share": 0.75, "interval": [0.7, 0.8]}
    assert stored["tables"][0]["rows"][1] == [HOSTILE, None, None, 245650, 0.012345]
    assert (out / stored["figures"][0]["file"]).read_bytes().startswith(b"\x89PNG")


def test_users_text_stays_text(recipe, tmp_path):
    result = invoke("camnn", "--out", "o", columns=200)
    assert result.output.count(HOSTILE) == 2
    assert "<script" not in (tmp_path / "o/report.html").read_text()
    row = next(x for x in (tmp_path / "o/tables.md").read_text().splitlines() if "245,650" in x)
    assert len(re.findall(r"(?<!\\)\|", row)) == 6 and not re.search(r"(?<!\\)[<*\[]", row)


@pytest.mark.parametrize("columns", [30, 80])
def test_a_narrow_terminal_cuts_no_figure(recipe, columns):
    output = invoke("camnn", columns=columns).output
    assert all(text in output for text in ("83.04%", "(90.0 to 92.0)", "as-published", "245,650"))
    assert "…" not in output


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({}, "stand-in data", "synthetic data"),
        ({"synthetic": True}, "synthetic data", "stand-in data"),
        ({"stand_in": False}, "quick schedule", "stand-in"),
    ],
)
def test_each_table_says_what_it_is_from(recipe, tmp_path, changes, said, unsaid):
    recipe.changes = changes
    output = invoke("camnn", "--quick", "--out", "o").output
    for text in (output, *((tmp_path / "o" / n).read_text() for n in ("report.html", "tables.md"))):
        assert text.lower().count(said) >= 3  # at the top, and with both tables
        assert unsaid not in text.lower() and "leaks" in text


def test_a_figure_carries_its_label(recipe, tmp_path):
    invoke("camnn", "--out", "stand-in")
    recipe.changes = {"stand_in": False}
    invoke("camnn", "--out", "own")
    assert files_in(tmp_path / "own")["figure-1.png"] != files_in(tmp_path / "stand-in")["figure-1.png"]  # fmt: skip


def test_different_results_are_moved_aside_and_equal_ones_are_not(recipe, tmp_path):
    out = tmp_path / "o"
    invoke("camnn", "--out", out)
    first = files_in(out)
    invoke("camnn", "--out", out, "--jobs", 2)
    assert files_in(out) == first and not (out / "earlier").exists()
    (out / "notes.txt").write_text("mine")
    recipe.changes = {"figures": {}}
    assert "are now in" in invoke("camnn", "--out", out).output
    assert files_in(out / "earlier/1") == first
    assert set(files_in(out)) == {"notes.txt", "report.html", "reproduction.json", "tables.md"}


def test_a_full_disk_leaves_the_earlier_results(recipe, tmp_path, monkeypatch):
    invoke("camnn", "--out", "o")
    before, write = files_in(tmp_path / "o"), folder.write_atomically

    def fills_up(path, content):
        if path.name == "report.html":
            raise OSError(28, "No space left on device", str(path))
        write(path, content)

    monkeypatch.setattr(folder, "write_atomically", fills_up)
    result = invoke("camnn", "--out", "o", "--seed", 1)
    assert result.exit_code == 2 and "No space" in result.output
    assert files_in(tmp_path / "o") == before and len(list((tmp_path / "o").iterdir())) == 5


def test_the_flags_reach_the_recipe_and_the_report(recipe, tmp_path):
    (tmp_path / "my data").mkdir()
    invoke("camnn", "--quick", "--data", "my data", "--erp-data", ".", "--sites", 3, "--seed", 7, "--jobs", 1, "--device", "cpu")  # fmt: skip
    [asked] = recipe.requests
    assert (asked.data, asked.erp_data) == (str(tmp_path / "my data"), str(tmp_path))
    assert (asked.dataset, asked.quick, asked.sites, asked.seed, asked.jobs) == ("eegmat", True, 3, 7, 1)  # fmt: skip
    stored = json.loads((tmp_path / "runs/reproduce-camnn-quick/reproduction.json").read_text())
    assert stored["command"] == "python -m sim reproduce camnn --quick --data 'my data' --erp-data . --sites 3 --seed 7"  # fmt: skip


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Name a paper: cnn3d, camnn"),
        ("cammn", "Did you mean 'camnn'"),
        ("cammn --list", "Did you mean 'camnn'"),
        ("camnn --dataset bonn", "Choose from: eegmat, folder"),
        ("camnn --dataset folder", "Point --data at a site's folder"),
        ("camnn --data nowhere", "nowhere does not exist. Point --data"),
        ("camnn --erp-data nowhere", "nowhere does not exist. Point --erp-data"),
        ("cnn3d --erp-data .", "Leave out --erp-data"),
        ("camnn --out file", "is a file"),
        ("camnn --out file/below", "is a file"),
        ("camnn --sites 0", "--sites"),
        ("camnn --seed -1", "--seed"),
    ],
)
def test_a_mistake_is_told_before_any_work(recipe, tmp_path, words, message):
    (tmp_path / "file").write_text("mine")
    result = invoke(*words.split())
    assert result.exit_code == 2 and message in result.output
    assert not recipe.requests and [p.name for p in tmp_path.iterdir()] == ["file"]


def test_the_list_describes_every_paper():
    result = invoke("--list", columns=2000)
    for name in NAMES:
        paper = paper_named(name)
        assert all(
            text in result.output for text in (name, paper.citation, paper.needs, paper.time)
        )


def test_a_mistyped_path_does_not_wait_for_pytorch():
    words = [sys.executable, "-X", "importtime", "-m", "sim", "reproduce", "camnn", "--data", "?"]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 2 and "sim.reproduce.run" in result.stderr
    assert "torch" not in result.stderr
