import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from client.eeg.formats.read import read_raw
from client.inference.live.predictor import causal_predictions
from fedeeg.errors import InputError
from models.file import load_model, save_model
from parties import ROOT, command


@pytest.fixture
def personalise(tmp_path):
    def run(*arguments, name="own.safetensors"):
        said = command("site", "personalise", *arguments, "--out", tmp_path / name)
        return tmp_path / name, said

    return run


@pytest.fixture(scope="module")
def contrary(model, tmp_path_factory):
    """A model that is wrong about everyone, but not sure of it."""
    saved, path = load_model(model), tmp_path_factory.mktemp("contrary") / "model.safetensors"
    save_model(replace(saved, weights={k: -0.02 * v for k, v in saved.weights.items()}), path)
    return path


def test_labels_mend_a_model_and_predict_and_live_take_it_as_it_is(contrary, record, personalise, predict, refused, tmp_path):  # fmt: skip
    own, said = personalise(contrary, record(tmp_path / "a.fif", "rest", "task", gain=8))
    assert re.search(r"before +0\.0%.*\n +after +100\.0%.*\nAdapting helped", said)
    assert "first 10 s of each class, and tested on 18 later windows" in said
    assert "labels are swapped" in said
    assert own.stat().st_mode & 0o077 == 0
    later = record(tmp_path / "b.fif", "task", gain=8, seed=5, seconds=12)
    assert set(predict(own, later)[0].label) == {"task"}
    assert "suits one person" in predict(own, later, tmp_path / "a.fif")[1]
    live = [p.probabilities for p in causal_predictions(load_model(own), read_raw(later), "b")]
    assert {int(p.argmax()) for p in live if p is not None} == {1}
    assert "personalised" in refused("predict", own, later, "--calibration", later)
    assert "personalised already" in refused("personalise", own, later)
    assert "exists" in command("site", "personalise", contrary, later, "--out", own, status=2)
    command("site", "export", own, "--card-only", "--out", tmp_path)
    card = (tmp_path / "model-card.md").read_text()
    assert "0.0% before fine-tuning and 100.0% after" in card and "No guarantee covers" in card


def test_it_says_when_adapting_did_not_help_and_keeps_what_was_better(model, record, personalise, predict, tmp_path):  # fmt: skip
    """The labels are swapped while it calibrates, and right in the files that test it."""
    kinds = ["rest", "task", "rest", "task"]
    paths = [
        record(tmp_path / f"{n}.fif", kind, seed=n, seconds=10) for n, kind in enumerate(kinds)
    ]
    saved, weak = load_model(model), tmp_path / "weak.safetensors"
    save_model(replace(saved, weights={k: 0.02 * v for k, v in saved.weights.items()}), weak)
    told = [word for kind in ["task", "rest", "rest", "task"] for word in ("--class", kind)]
    own, said = personalise(weak, *paths, *told, "--calibration-seconds", 10)
    assert re.search(r"before +100\.0%.*\n +after +[0-4]?\d\.\d%.*\nAdapting did not help", said)
    assert "0.fif is taken as task." in said and "swapped" not in said
    assert set(predict(own, paths[2])[0].label) == {"rest"}


def test_the_windows_that_test_shape_nothing(contrary, record, personalise, tmp_path):
    first = record(tmp_path / "a.fif", "rest", "task", seconds=8)
    models = []
    for seed in (1, 2):
        later = record(tmp_path / f"b{seed}.fif", "rest", "task", seconds=8, seed=seed)
        own, _ = personalise(contrary, first, later, "--calibration-seconds", 8, name=f"{seed}")
        models.append(load_model(own))
    torch.testing.assert_close(models[0].weights, models[1].weights, rtol=0, atol=0)
    assert torch.equal(models[0].whitener, models[1].whitener)


def test_without_labels_it_stores_what_predict_would_calibrate(model, record, personalise, predict, tmp_path):  # fmt: skip
    first = record(tmp_path / "a.fif", "rest", "task", marked=False)
    later = record(tmp_path / "b.fif", "rest", seed=1)
    own, said = personalise(model, first, "--unlabelled")
    assert "nothing shows whether this helps" in said
    assert predict(own, later)[0].equals(predict(model, later, "--calibration", first)[0])


def test_what_cannot_be_tested_is_refused(model, site, record, refused, tmp_path):
    rest, both = record(tmp_path / "a.fif", "rest"), site / "patient1.fif"
    copy = shutil.copy(both, tmp_path / "copy.fif")
    for arguments, reason in [
        ([rest], "Nothing usable is labelled task"),
        ([rest, "--class", "tsak"], "Did you mean 'task'"),
        ([rest, copy, "--class", "task"], "once for each recording"),
        ([both, "--calibration-seconds", 18], "too little"),
        ([both, copy], "same recording"),
        ([site], "8 people"),
    ]:
        assert reason in refused("personalise", model, *arguments)


def test_a_whitener_that_does_not_fit_is_refused(model, tmp_path):
    for whitener in (torch.eye(4), torch.eye(5) * np.nan):
        save_model(replace(load_model(model), whitener=whitener), tmp_path / "bad")
        with pytest.raises(InputError, match="alignment does not fit"):
            load_model(tmp_path / "bad")


def test_a_personalised_model_of_format_1_predicts_as_it_did(record, predict, tmp_path):
    own = ROOT / "tests/formats/personalised-1.safetensors"
    table, said = predict(own, record(tmp_path / "a.fif", "rest", gain=8))
    assert set(table.label) == {"rest"} and "personalised" in said
