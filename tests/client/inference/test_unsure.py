"""A person of whom self-training is unsure is marked wherever the model answers for them."""

import json

import numpy as np
import pandas as pd
import pytest

from parties import command
from sim.run import run_study
from sim.studies import load_study

ADVICE = "fedeeg-site personalise"


def _otherwise(data):
    """The task shows in frontal beta, which nobody who trained has."""
    half = data.shape[1] // 2
    data[0, half:] += 40 * np.sin(2 * np.pi * 25 * np.arange(half) / 128)


@pytest.fixture(scope="module")
def people(tmp_path_factory, record):
    folder = tmp_path_factory.mktemp("people")
    usual = record(folder / "usual.fif", "rest", "task", seconds=70, seed=20)
    odd = record(folder / "odd.fif", "task", "task", seconds=70, seed=21, edit=_otherwise)
    return usual, odd


def test_predict_marks_them_and_only_with_self_training(model, train, people, predict):
    for path, unsure in zip(people, (False, True), strict=True):
        table, said = predict(model, path)
        assert set(table.unsure) == {unsure} and table.label.notna().all()
        assert (ADVICE in " ".join(said.split())) == unsure
    assert not predict(train(model={"name": "tangent"}), people[1])[0].unsure.any()


def test_only_labels_lift_the_mark(model, people, predict, record, tmp_path):
    own = tmp_path / "own.safetensors"
    assert "unsure" in command("site", "personalise", model, people[1], "--unlabelled", "--out", own)  # fmt: skip
    for how in ([], ["--causal"]):
        assert predict(own, people[1], *how)[0].unsure.all()
    own.unlink()
    first = record(tmp_path / "a.fif", "task", seed=22, marked=False)
    second = record(tmp_path / "b.fif", "task", seed=23, marked=False, edit=_otherwise)
    command("site", "personalise", model, first, second, "--class", "rest", "--class", "task", "--out", own)  # fmt: skip
    for how in ([], ["--causal"]):
        assert not predict(own, people[1], *how)[0].unsure.any()


def test_live_is_unsure_until_it_has_told_two_states_apart(model, people, predict, tmp_path):
    for path, unsure in zip(people, (False, True), strict=True):
        log = tmp_path / f"{path.stem}.csv"
        said = command("site", "live", model, "--replay", path, "--speed", 1000, "--out", log)
        rows = pd.read_csv(log)
        assert rows.unsure[rows.onset < 68].all() and set(rows.unsure[-20:]) == {unsure}
        assert ("unsure of this person" in " ".join(said.split())) == unsure
        assert predict(model, path, "--causal")[0].unsure.tolist() == rows.unsure.tolist()


def test_nobody_on_eegmat_is_wholly_wrong_and_unmarked(real_data, tmp_path):
    simulation = {"dataset": "eegmat", "data": str(real_data / "eegmat"), "arms": ["federated"]}
    run_study(load_study(None, {"simulation": simulation}), tmp_path, jobs=1)
    results = json.loads((tmp_path / "results.json").read_text())
    arm, rows = results["arms"]["federated"], pd.read_csv(tmp_path / "subjects.csv")
    assert rows.unsure.tolist() == [own["unsure"] for own in arm["subjects"].values()]
    assert arm["balanced_accuracy"] == pytest.approx(rows.balanced_accuracy.mean())
    assert arm["balanced_accuracy"] >= 0.86 and 0 < rows.unsure.mean() <= 0.25
    assert rows.balanced_accuracy[~rows.unsure].min() >= 0.4
    worst = rows.balanced_accuracy.nsmallest(-(-len(rows) // 10))
    assert arm["worst_tenth"] == pytest.approx(worst.mean())
    assert ADVICE in (tmp_path / "report.html").read_text()
