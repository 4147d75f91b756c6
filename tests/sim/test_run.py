import json
import shutil

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from client.learning.cohort_inputs import cohort_inputs
from client.learning.training import predict
from fedeeg.errors import InputError
from models.file import load_model
from sim.evaluation.arms import run_arm
from sim.evaluation.protocols import make_folds
from sim.evaluation.results import build_results
from sim.execution import workers
from sim.run import prepare, run_study
from sim.studies import load_study
from study.global_model import initial_weights

HOLDOUT = {"protocol": "holdout", "test_subjects": ["synthetic-01", "synthetic-02"]}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def trained(monkeypatch):
    """The folds and arms that are really trained, as opposed to reused."""
    calls, real = [], workers.run_arm

    def spy(experiment, fold, arm, report):
        calls.append((fold.name, arm))
        return real(experiment, fold, arm, report)

    monkeypatch.setattr(workers, "run_arm", spy)
    return calls


@pytest.fixture(scope="module")
def holdout(make_study, tmp_path_factory):
    out = tmp_path_factory.mktemp("holdout")
    study = make_study(model={"name": "camnn"}, simulation=HOLDOUT)
    return study, out, run_study(study, out, jobs=1, device="cpu")


@pytest.mark.parametrize(
    ("protocol", "alignment", "target_data"),
    [
        ("loso", "euclidean", "unlabelled"),
        ("kfold", "none", "none"),
        ("adaptive", "none", "labelled"),
        ("intra", "euclidean", "labelled"),
    ],
)
def test_each_protocol_writes_the_contracts_files(
    make_study, tmp_path, protocol, alignment, target_data
):
    study = make_study(signal={"alignment": alignment}, simulation={"protocol": protocol})
    results = run_study(study, tmp_path, jobs=1)
    assert set(contents(tmp_path)) == {"report.html", "results.json", "subjects.csv", "study.toml"}
    assert json.loads((tmp_path / "results.json").read_text()) == results
    expected = {
        "format": 1, "dataset": "synthetic", "synthetic": True, "model": "tangent",
        "protocol": protocol, "target_data": target_data, "privacy": None,
    }  # fmt: skip
    assert expected.items() <= results.items()
    for scores in results["arms"].values():
        own = [subject["balanced_accuracy"] for subject in scores["subjects"].values()]
        assert len(own) == 8
        assert scores["balanced_accuracy"] == pytest.approx(np.mean(own))
        if protocol == "adaptive":
            assert scores["balanced_accuracy"] > scores["before_adaptation"]["balanced_accuracy"]
    assert results["arms"]["federated"]["auc"] > 0.5


def test_the_resolved_study_gives_the_same_bytes(holdout, tmp_path):
    _, out, _ = holdout
    run_study(load_study(out / "study.toml", {}), tmp_path, jobs=1, device="cpu")
    assert "model.safetensors" in contents(out)
    assert contents(tmp_path) == contents(out)


def test_the_saved_model_is_the_one_that_was_scored(holdout):
    study, out, results = holdout
    saved, windows = load_model(out / "model.safetensors"), prepare(study)[0].windows
    assert saved.preprocessing == study.signal.model_dump()
    own = windows.subjects == "synthetic-01"
    predicted = predict(saved.build(), cohort_inputs(study, windows)[own]).argmax(axis=1)
    scored = results["arms"]["federated"]["subjects"]["synthetic-01"]
    assert (predicted == windows.labels[own]).mean() == pytest.approx(scored["accuracy"])


def test_a_study_starts_from_a_saved_model(holdout, make_study, tmp_path):
    _, out, first = holdout
    start = {"start_from": str(out / "model.safetensors")}
    study = make_study(model=start, simulation=HOLDOUT | {"arms": ["federated"]})
    saved = load_model(start["start_from"]).weights
    torch.testing.assert_close(initial_weights(study, "any"), saved, rtol=0, atol=0)
    second = run_study(study, tmp_path, jobs=1)
    before, after = (r["arms"]["federated"]["curves"]["training_loss"] for r in (first, second))
    assert second["model"] == "camnn"
    assert after[-1] < before[-1]

    reordered = initial_weights(make_study(model=start, classes=["task", "rest"]), "any")
    assert torch.equal(reordered["classifier.bias"], saved["classifier.bias"].flip(0))
    other = initial_weights(make_study(model=start, classes=["a", "b", "c"]), "any")
    assert other["classifier.bias"].shape == (3,)
    assert torch.equal(other["key.weight"], saved["key.weight"])


def test_a_start_that_leaks_or_does_not_fit_is_refused(holdout, make_study, tmp_path):
    _, out, _ = holdout
    start = {"start_from": str(out / "model.safetensors")}
    with pytest.raises(InputError, match=r"would leak.*synthetic-01, synthetic-02"):
        run_study(make_study(model=start), tmp_path)
    with pytest.raises(InputError, match=r"trained with signal\.window = 2"):
        make_study(model=start, signal={"window": 3})
    with pytest.raises(InputError, match="another --out"):
        run_study(make_study(model=start, simulation=HOLDOUT), out)


def test_only_missing_and_damaged_folds_are_trained_again(make_study, tmp_path, trained):
    study = make_study(simulation={"folds": 2})
    run_study(study, tmp_path, jobs=1)
    whole = contents(tmp_path)
    gone, short, flipped, *_ = sorted((tmp_path / "folds").iterdir())
    gone.unlink()
    short.write_bytes(short.read_bytes()[:-5])
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"\x07")
    trained.clear()
    run_study(study, tmp_path, jobs=1)
    assert len(trained) == 3
    assert contents(tmp_path) == whole
    assert not (tmp_path / "earlier").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"training": {"weight_decay": 0.5}},
        {"signal": {"alignment": "none"}},
        {"federation": {"weighting": "equal"}},
        {"simulation": HOLDOUT | {"sites": 3}},
        {"simulation": HOLDOUT | {"test_subjects": ["synthetic-01"]}},
    ],
)
def test_a_changed_study_reuses_nothing_and_loses_nothing(make_study, tmp_path, trained, change):
    run_study(make_study(simulation=HOLDOUT), tmp_path, jobs=1)
    first = contents(tmp_path)
    run_study(make_study(**{"simulation": HOLDOUT} | change), tmp_path, jobs=1)
    assert len(trained) == 6
    assert contents(tmp_path / "earlier" / "1") == first


def test_changed_data_reuses_nothing_but_moved_data_and_added_arms_do(
    tmp_path, trained, write_eegmat
):
    def run(data, arms):
        simulation = {"dataset": "eegmat", "data": str(data), "sites": 2, "folds": 2, "arms": arms}
        trained.clear()
        run_study(load_study(None, {"simulation": simulation}), tmp_path / "out", jobs=1)
        return [arm for _, arm in trained]

    assert run(write_eegmat(tmp_path / "data"), ["pooled"]) == ["pooled"] * 2
    moved = shutil.move(tmp_path / "data", tmp_path / "moved")
    assert run(moved, ["pooled", "local"]) == ["local"] * 2
    content = bytearray((moved / "Subject03_2.edf").read_bytes())
    content[7001] ^= 1  # one sample
    (moved / "Subject03_2.edf").write_bytes(content)
    assert run(moved, ["pooled"]) == ["pooled"] * 2


def test_a_site_emptied_by_the_fold_borrows_a_model_and_says_so(make_study, tmp_path):
    simulation = {"protocol": "loso", "sites": 8, "test_subjects": ["synthetic-08"]}
    results = run_study(make_study(simulation=simulation), tmp_path, jobs=1)
    assert len(results["folds"]["synthetic-08"]["training_windows"]) == 7
    assert "next site's model" in results["notes"][-1]
    assert results["arms"]["local"]["interval"] is None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("name", ["cnn3d", "camnn", "secnn-lstm", "tangent"])
def test_a_model_trained_on_cuda_loads_on_the_cpu(make_study, tmp_path, name):
    study = make_study(model={"name": name}, simulation=HOLDOUT)
    assert run_study(study, tmp_path, device="cuda")["device"] == "cuda"
    assert (
        load_model(tmp_path / "model.safetensors").build()(torch.ones(1, 8, 256)).isfinite().all()
    )


def test_a_data_sets_recipe_yields_to_what_the_study_states():
    def study(tuned=True, **tables):
        tables["model"] = {"name": "camnn", "base": "none"} | tables.get("model", {})
        return load_study(None, {"simulation": {"dataset": "eegmat"}} | tables, tuned=tuned)

    assert (study().model.preset, study().adaptation.norm) == ("spatial", True)
    assert study(model={"preset": "compact"}).model.preset == "compact"
    assert study(signal={"alignment": "none"}).target_data == "none"
    assert not study(adaptation={"calibration": "causal"}).adaptation.norm
    assert not study(model={"norm": "group"}).adaptation.norm
    assert study(federation={"validation": 0.2}).federation.average == 1
    bonn = {"dataset": "bonn"}
    for federation, momentum in (({}, 0.7), ({"rounds": 3}, 0), ({"strategy": "median"}, 0)):
        own = study(model={"name": "secnn-lstm"}, simulation=bonn, federation=federation)
        assert own.federation.momentum == momentum
    intra = study(simulation={"dataset": "eegmat", "protocol": "intra"})
    for plain in (study(tuned=False), study(privacy={"epsilon": 3.0}), intra):
        assert (plain.model.preset, plain.training.random_phase) == ("compact", False)


def test_the_test_loss_is_that_of_the_scored_probabilities(make_study):
    study = make_study(simulation={"arms": ["local"], "folds": 2})
    experiment, dataset, sites = prepare(study)
    folds = make_folds(study, study.simulation, experiment.windows, sites)
    outcomes = [run_arm(experiment, fold, "local", lambda *_: None) for fold in folds]
    results = build_results(experiment, dataset, sites, folds, {"local": outcomes})
    labels = experiment.windows.labels[np.concatenate([fold.test for fold in folds])]
    expected = log_loss(labels, np.concatenate([outcome.probabilities for outcome in outcomes]))
    assert results["arms"]["local"]["curves"]["test_loss"][-1] == pytest.approx(expected, rel=1e-4)
