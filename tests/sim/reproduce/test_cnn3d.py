"""The 3D CNN's recipe, on tiny generated data."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from rich.console import Console
from scipy import stats
from sklearn.metrics import f1_score
from typer.testing import CliRunner

from fedeeg.errors import InputError
from sim.cli import app
from sim.reproduce.papers import cnn3d
from sim.reproduce.papers.cnn3d import costs, fbcsp, published, runs, schedule, tables
from sim.reproduce.papers.cnn3d.runs import Findings, Run
from sim.reproduce.request import Request
from study.metrics import confusions

TINY = replace(schedule.QUICK, epochs=1, intra_epochs=1, adaptation_epochs=1, max_windows=5)


def rhythms(n, n_classes, seed):
    """Average-referenced noise, in which each class has its own rhythm on its own channel."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % n_classes
    x = rng.normal(size=(n, 6, 200))
    cycles = (10 + 8 * labels[:, None]) * np.arange(200) / 100 + rng.random((n, 1))
    x[np.arange(n), labels] += np.sin(2 * np.pi * cycles)
    return x - x.mean(axis=1, keepdims=True), labels


@pytest.mark.parametrize("n_classes", [2, 3])
def test_fbcsp_finds_planted_rhythms_and_nothing_in_shuffled_labels(n_classes):
    x, labels = rhythms(120, n_classes, 0)
    bands = fbcsp.band_covariances(x, 100)
    assert (fbcsp.fit_predict(bands[:60], labels[:60], bands[60:]) == labels[60:]).mean() > 0.9
    labels = np.random.default_rng(0).permutation(labels)
    assert (fbcsp.fit_predict(bands[:60], labels[:60], bands[60:]) == labels[60:]).mean() < 0.7


def test_the_spatial_filters_are_mnes():
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    x = rng.normal(size=(2, 6, 6))[labels] @ rng.normal(size=(40, 6, 200))
    with mne.use_log_level("error"):
        theirs = mne.decoding.CSP(4, component_order="alternate").fit(x, labels).filters_[:4]
    ours = fbcsp.spatial_filters(*((x @ x.mT)[labels == n].mean(axis=0) for n in (0, 1)))
    for one, other in zip(ours.reshape(4, 6), theirs, strict=True):
        assert abs(np.corrcoef(one, other)[0, 1]) > 0.999


def test_f1_and_the_paired_test_agree_with_the_libraries():
    rng = np.random.default_rng(0)
    labels, subjects = np.tile([0, 1], 50), np.repeat(np.arange(5), 20)
    found = Findings(study=None, dataset=None, n_subjects=5, notes=(), tested=list("abcde"))
    right = {}
    for method, skill in (("cnn3d", 0.9), ("eegnet", 0.6)):
        right[method] = rng.random((2, 100)) < skill  # two seeds
        guesses = np.where(right[method], labels, 1 - labels)
        found.counts[Run(method, "loso")] = [
            confusions(labels, own, subjects, n_classes=2) for own in guesses
        ]
    f1 = [[f1_score(labels[:20], own) for own in seed.reshape(5, 20)] for seed in guesses]
    assert tables.f1_scores(found, Run("eegnet", "loso")) == pytest.approx(np.mean(f1, axis=0))
    ours, theirs = (own.reshape(2, 5, 20).mean(axis=(0, 2)) for own in right.values())
    [(_, lead, p, _)] = tables.paired_tests(found).rows
    assert float(lead) == pytest.approx(100 * (ours - theirs).mean(), abs=0.05)
    assert p == pytest.approx(stats.ttest_rel(ours, theirs).pvalue)


def test_the_data_is_told_from_its_files(tmp_path):
    assert cnn3d.PAPER.detect(None) == "eegmat"
    with pytest.raises(InputError, match="holds no shin-dsr files"):
        cnn3d.PAPER.detect(str(tmp_path))
    files = {
        "clinic/site.toml": "folder",
        "Subject00_1.edf": "eegmat",
        "VP001-EEG/cnt_dsr.mat": "shin-dsr",
    }
    for name, dataset in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
        assert cnn3d.PAPER.detect(str(tmp_path)) == dataset


def test_the_command_fills_every_table(tmp_path, write_eegmat, monkeypatch):
    monkeypatch.setattr(cnn3d, "QUICK", TINY)
    monkeypatch.setattr(costs, "_REPEATS", 1)
    data = write_eegmat(tmp_path / "data", n_subjects=3, seconds=12)
    flags = ["--quick", "--sites", "2", "--jobs", "1", "--data", str(data), "--out", str(tmp_path)]
    result = CliRunner().invoke(app, ["reproduce", "cnn3d", *flags])
    assert result.exit_code == 0, result.output
    found = json.loads((tmp_path / "reproduction.json").read_text())
    accuracy, f1, tests, grids, sizes = (table["rows"] for table in found["tables"])
    assert found["stand_in"]
    assert (len(accuracy), len(f1), len(tests), len(found["figures"])) == (17, 17, 14, 5)
    for name, theirs, leaky, pooled, federated in accuracy:
        assert (bool(theirs), leaky, bool(pooled)) == (True, None, True)
        assert (federated is None) == ("FBCSP" in name or "intra" in name)
    assert [bool(ours) for _, _, ours in grids] == [False, False, True, False, *[True] * 4]
    assert all(ours == pytest.approx(theirs, rel=0.2) for _, theirs, ours, *_ in sizes)


def test_the_full_schedule_tests_everyone_once_for_each_seed(tmp_path, write_eegmat, monkeypatch):
    monkeypatch.setattr(runs, "NETWORKS", {"cnn3d": published.NETWORKS["cnn3d"]})
    monkeypatch.setattr(runs, "PRESETS", {"6x7": (6, 7), "too small": (3, 3)})
    data = write_eegmat(tmp_path / "data", n_subjects=2, seconds=7)
    how = {"sites": 1, "jobs": 1, "console": Console(quiet=True)}
    request = Request(dataset="eegmat", data=str(data), out=tmp_path, **how)
    short = {"epochs": 1, "intra_epochs": 1, "adaptation_epochs": 1}
    found = runs.run_all(request, replace(schedule.FULL, seeds=2, sfreq=100.0, **short))
    assert {run.preset for run in found.counts} == {"paper", "6x7"}
    assert Run("cnn3d", "intra", preset="6x7") in found.counts
    for run, counts in found.counts.items():
        assert len(counts) == (1 if run.method == "fbcsp" else 2)
        # Of six windows in each class, the last two are tested within a subject.
        assert np.sum(counts, axis=3).tolist() == [
            [[2, 2] if run.scenario == "intra" else [6, 6]] * 2
        ] * len(counts)
    write_eegmat(tmp_path / "one", n_subjects=1)
    with pytest.raises(InputError, match="holds only one"):
        runs.run_all(replace(request, data=str(tmp_path / "one")), TINY)


def test_the_medium_schedule_adds_the_base_to_each_scenario(tmp_path, write_eegmat, monkeypatch):
    monkeypatch.setattr(runs, "NETWORKS", {"cnn3d": published.NETWORKS["cnn3d"]})
    data = write_eegmat(tmp_path / "data", n_subjects=2, seconds=12)
    how = {"sites": 1, "jobs": 1, "console": Console(quiet=True)}
    request = Request(dataset="eegmat", data=str(data), out=tmp_path, **how)
    trained, train = [], runs.train
    monkeypatch.setattr(runs, "train", lambda r, s, **o: trained.append(s) or train(r, s, **o))
    short = {"epochs": 1, "intra_epochs": 1, "adaptation_epochs": 1}
    rows = tables.accuracy_table(runs.run_all(request, replace(schedule.MEDIUM, **short))).rows
    assert [bool(study.model.base) for study in trained] == [False, False, True, True]
    assert len({study.signal.model_dump_json() for study in trained}) == 1
    own = [(bool(a), bool(b), bool(c)) for name, a, _, b, c in rows if "from its base" in name]
    assert own == [(False, True, False), (False, True, True), (False, True, True)]
    refused = CliRunner().invoke(app, ["reproduce", "camnn", "--medium"])
    assert refused.exit_code == 2 and "Only cnn3d" in refused.output
