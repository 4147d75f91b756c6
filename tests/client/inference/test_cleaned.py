"""A study that cleans, from `inspect` to the use of its model."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import fedeeg
from fedeeg.errors import InputError
from models.file import load_model
from parties import command
from sim.cli import app
from sim.run import run_study
from sim.studies import load_study
from study.file import read_tables

PREDICTS = "would predict the class"


def clenching(data):
    """Three bursts in the second block."""
    for second in (23, 29, 35):
        data[:2, second * 128 :][:, :64] += np.random.default_rng(0).normal(0, 90, (2, 64))


@pytest.fixture(scope="module")
def site(tmp_path_factory, record):
    folder = tmp_path_factory.mktemp("restless")
    for n in range(1, 7):
        record(folder / f"patient{n}.fif", "rest", "task", seed=n, edit=clenching)
    (folder / "site.toml").write_text(
        '[markers]\nrest = "rest"\ntask = "task"\n[[recordings]]\nfile = "*.fif"\nsubject = "{stem}"\n'
    )
    return folder


@pytest.fixture(scope="module")
def model(site, tmp_path_factory):
    out = tmp_path_factory.mktemp("cleaned")
    options = "--dataset FOLDER --model Tangent --protocol HOLDOUT --arms Federated --device CPU"
    more = "--runtime InProcess --clean --sites 2 --rounds 2 --jobs 1"
    places = ["--data", str(site), "--out", str(out)]
    result = CliRunner().invoke(app, ["run", *options.split(), *more.split(), *places])
    assert result.exit_code == 0, result.output
    return out / "model.safetensors"


def test_inspect_shows_what_each_class_loses_and_warns(site, tmp_path):
    assert json.loads(command("site", "inspect", site, "--json"))["dropped_by_class"] == {}
    found = json.loads(command("site", "inspect", site, "--json", "--clean"))
    rest, task = found["dropped_by_class"].values()
    assert (rest["dropped"], list(task["dropped"])) == ({}, ["muscle"])
    assert task["kept"] + task["dropped"]["muscle"] == rest["kept"] == 6 * 19
    said = command("site", "inspect", site / "patient1.fif", "--clean")
    assert "muscle" in said and PREDICTS in found["warnings"][0]


def test_the_report_shows_it_by_site_and_class(model):
    results = json.loads(model.with_name("results.json").read_text())
    assert [list(own) for own in results["dropped"].values()] == [["rest", "task"]] * 2
    page = model.with_name("report.html").read_text("utf-8")
    assert "What was dropped</h2>" in page and PREDICTS in page
    assert read_tables(model.with_name("study.toml"))["signal"]["clean"]


@pytest.mark.parametrize("options", [[], ["--causal"]])
def test_the_saved_model_cleans_what_it_predicts(model, site, predict, options):
    assert load_model(model).preprocessing["clean"]
    table, said = predict(model, site / "patient1.fif", *options)
    dropped = set(np.flatnonzero(table["p_rest"].isna()))
    assert {22, 23, 28, 29, 34, 35} <= dropped and len(dropped) <= 9 and "muscle" in said


def test_own_windows_are_cleaned_too():
    signals = np.random.default_rng(0).normal(0, 10, (80, 3, 256))
    signals[5, 0, 100:160] *= 12
    data = fedeeg.Data(signals, [0, 1] * 40, np.repeat(list("abcd"), 20), ["F3", "Cz", "Pz"], 128)
    simulation = {"arms": ["federated"], "sites": 2, "folds": 2}
    tables = {"signal": {"clean": True}, "federation": {"rounds": 1}, "simulation": simulation}
    frame = fedeeg.evaluate(data, **tables)
    assert dict(zip(frame.subject, frame.windows, strict=True)) == {"a": 19, "b": 20, "c": 20, "d": 20}  # fmt: skip


def test_a_public_data_set_is_cleaned_and_says_what_it_used(make_study, tmp_path):
    simulation = {"protocol": "holdout", "arms": ["federated"]}
    study = make_study(signal={"clean": True, "alignment": "none"}, simulation=simulation)
    results = run_study(study, tmp_path, jobs=1)
    assert results["target_data"] == "unlabelled"
    assert any("was cleaned" in note for note in results["notes"])


def test_it_is_part_of_the_hash_and_not_for_privacy_per_window(make_study, model):
    assert "clean" not in make_study().shared_json()
    assert make_study(signal={"clean": True}).hash != make_study().hash
    with pytest.raises(InputError, match="privacy per window"):
        make_study(signal={"clean": True}, privacy={"epsilon": 8, "unit": "window"})
    with pytest.raises(InputError, match=r"trained with signal\.clean = True"):
        flags = {"model": {"start_from": str(model)}, "signal": {"clean": False}}
        load_study(model.with_name("study.toml"), flags)
