import json
from dataclasses import replace

import mne
import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import FedAvg, FedYogi
from scipy import stats
from typer.testing import CliRunner

from client.eeg.recording import Recording
from fedeeg.errors import InputError
from sim.cli import app
from sim.datasets.emulation import HEADSETS, emulate
from sim.evaluation import arms
from sim.evaluation.protocols import make_folds
from sim.notebook import Data, evaluate
from sim.run import prepare, run_study
from sim.studies import load_study
from sim.transfer import curve

QUICK = "--dataset synthetic --rounds 2 --jobs 1"


def sim(command, out, status=0):
    result = CliRunner().invoke(
        app, [*command.split(), *QUICK.split(), "--out", str(out)], catch_exceptions=False
    )
    assert result.exit_code == status, result.output
    return result.output


def folds_of(study):
    experiment, _, sites = prepare(study)
    return experiment, sites, make_folds(study, study.simulation, experiment.windows, sites)


def test_the_recommended_recipe_applies_only_where_no_model_is_named():
    def adaptation(**tables):
        return load_study(
            None, {"simulation": {"dataset": "synthetic"}} | tables
        ).adaptation.self_training

    assert adaptation()
    assert not adaptation(model={"name": "tangent"})
    assert not adaptation(signal={"alignment": "none"})
    assert not adaptation(adaptation={"self_training": False})


@pytest.mark.parametrize("calibration", ["whole", 6.0])
def test_unlabelled_adaptation_reads_no_label_and_no_other_subject(make_study, calibration):
    adaptation = {"norm": True, "self_training": True, "calibration": calibration}
    experiment, _, [fold] = folds_of(
        make_study(
            model={"name": "secnn-lstm"}, adaptation=adaptation, simulation={"protocol": "holdout"}
        )
    )
    windows, [split, other] = experiment.windows, fold.adaptations
    labels, signals = windows.labels.copy(), windows.signals.copy()
    labels[np.union1d(split.train, split.test)] ^= 1
    signals[other.train] *= 9
    if calibration != "whole":  # nor, after a calibration, any other scored window
        signals[split.test[1:]] *= 9
        assert len(split.train) == 10 and not set(split.train) & set(fold.test)
        assert (
            np.abs(windows.starts[split.train][:, None] - windows.starts[split.test]).min() >= 256
        )
    changed = replace(experiment, windows=replace(windows, labels=labels, signals=signals))
    first, second = (
        arms.run_arm(one, fold, "federated", lambda *_: None) for one in (experiment, changed)
    )
    row = np.searchsorted(fold.test, split.test[0])
    assert np.array_equal(first.probabilities[row], second.probabilities[row])
    assert not np.array_equal(first.probabilities[row], first.unadapted[row])


def test_self_training_is_left_out_where_people_have_one_class_each():
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(12) % 2, 10)
    data = Data(
        rng.normal(size=(120, 2, 64)) * (1 + labels[:, None, None]),
        labels,
        np.repeat(np.arange(12), 10),
        ["C3", "C4"],
        64,
    )
    frame = evaluate(
        data,
        signal={"alignment": "none"},
        adaptation={"self_training": True},
        simulation={"sites": 2, "folds": 2, "arms": ["federated"]},
    )
    assert frame.balanced_accuracy.mean() > 0.9
    assert any("Self-training was left out" in note for note in frame.attrs["results"]["notes"])


@pytest.mark.parametrize(
    "tables",
    [
        {"federation": {"personal": "ditto"}},
        {"federation": {"validation": 0.3, "rounds": 4, "strategy": "fedadam"}},
        {"federation": {"average": 2}, "training": {"mixup": 0.4}},
        {"adaptation": {"calibration": "causal"}},
        {"adaptation": {"calibration": 10.0, "calibration_class": "rest"}},
    ],
)
def test_each_setting_changes_a_whole_run(make_study, tmp_path, tables):
    simulation = {"protocol": "holdout", "synthetic_subjects": 12}
    plain, changed = (
        run_study(make_study(simulation=simulation, **t), tmp_path, jobs=1)["arms"]
        for t in ({}, tables)
    )
    assert changed["federated"]["auc"] != plain["federated"]["auc"]
    assert ("chosen_rounds" in changed["local"]) == ("validation" in tables.get("federation", {}))


def test_leave_site_out_never_trains_on_the_tested_site(make_study):
    experiment, sites, folds = folds_of(
        make_study(simulation={"protocol": "leave-site-out", "sites": 3})
    )
    for fold in folds:
        assert sorted(set(experiment.windows.subjects[fold.test])) == sites[fold.name]
        assert set(fold.train) == set(sites) - {fold.name}


def test_sites_differ_in_size_and_balance_as_asked(make_study):
    simulation = {
        "synthetic_subjects": 12,
        "site_sizes": [3, 1],
        "first_class_kept": [1, 0.25],
        "protocol": "holdout",
    }
    experiment, sites, [fold] = folds_of(make_study(simulation=simulation))
    assert [len(members) for members in sites.values()] == [9, 3]
    shares = [
        1 - experiment.windows.labels[rows].mean() for rows in (*fold.train.values(), fold.test)
    ]
    assert shares == pytest.approx([0.5, 0.2, 0.5], abs=0.01)


def test_an_emulated_headset_has_its_channels_rate_steps_and_noise():
    names, times = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 Pz Fz".split(), np.arange(5000) / 500
    alpha = 20e-6 * np.sin(2 * np.pi * 10 * times)
    raw = mne.io.RawArray(
        np.tile(alpha, (10, 1)), mne.create_info(names, 500, "eeg"), verbose="error"
    )
    seen = emulate(Recording(name="a", subject="a", raw=raw, spans=()), HEADSETS["insight"]).raw
    assert (seen.ch_names, seen.info["sfreq"]) == ("AF3 T7 Pz T8 AF4".split(), 128)
    microvolts = seen.get_data() * 1e6
    np.testing.assert_allclose(microvolts / 0.51, np.round(microvolts / 0.51), atol=1e-6)
    assert (microvolts - 20 * np.sin(2 * np.pi * 10 * seen.times)).std() == pytest.approx(
        2.6, abs=0.4
    )


def test_a_run_with_emulated_devices_says_so(write_eegmat, tmp_path):
    simulation = {
        "dataset": "eegmat",
        "data": str(write_eegmat(tmp_path / "data")),
        "sites": 2,
        "folds": 2,
        "devices": ["original", "epoc"],
    }
    with pytest.raises(InputError, match=r"With site-2 as epoc: .* lacks"):
        run_study(load_study(None, {"simulation": simulation}), tmp_path)
    study = load_study(
        None, {"simulation": simulation, "signal": {"channels": ["F3", "F4", "O1", "O2"]}}
    )
    assert any(
        "emulated (site-2 as epoc)" in note for note in run_study(study, tmp_path, jobs=1)["notes"]
    )


def test_the_matrix_scores_each_sites_model_at_the_others_only(tmp_path):
    sim("matrix --sites 3", tmp_path)
    found = json.loads((tmp_path / "matrix.json").read_text())
    for site, row in found["trained_at"].items():
        assert set(row) == set(found["others_federated"]) - {site}
        assert min(row.values()) > 0.55


def test_the_curve_calibrates_apart_from_what_it_scores(make_study, tmp_path):
    study = make_study()
    windows = prepare(study)[0].windows
    splits = curve._splits(study, windows, "synthetic-01", [2, 10])
    for (kind, seconds), split in splits.items():
        assert np.array_equal(split.test, splits["labelled", 2].test)
        assert (
            np.abs(windows.starts[split.train][:, None] - windows.starts[split.test]).min() >= 256
        )
        assert np.bincount(windows.labels[split.train]).tolist() == [seconds - 1] * (
            1 if kind == "one class" else 2
        )
    sim("curve --protocol holdout --seconds 2,14", tmp_path)
    assert len(json.loads((tmp_path / "curve.json").read_text())["points"]) == 6
    assert "Change --seconds" in sim("curve --seconds 30", tmp_path, 2)


def test_compare_pairs_subjects_over_seeds(tmp_path):
    (other := tmp_path / "unaligned.toml").write_text('[signal]\nalignment = "none"')
    sim(f"compare {other} --models tangent --seeds 0,1 --folds 2", tmp_path)

    def scores(recipe):
        runs = [
            json.loads((tmp_path / f"recipe-{recipe}/seed-{seed}/results.json").read_text())
            for seed in (0, 1)
        ]
        return np.mean(
            [
                [s["balanced_accuracy"] for s in r["arms"]["federated"]["subjects"].values()]
                for r in runs
            ],
            axis=0,
        )

    [pair] = json.loads((tmp_path / "compare.json").read_text())["comparisons"]
    assert pair["difference"] == pytest.approx((scores(2) - scores(1)).mean())
    assert pair["p_value_holm"] == pytest.approx(stats.ttest_rel(scores(2), scores(1)).pvalue)
    other.write_text("[simulation]\nsites = 2")
    assert "must share" in sim(f"compare {other} --models tangent", tmp_path, 2)


def test_a_notebook_gets_what_the_command_does_and_can_swap_the_strategy(make_study, tmp_path):
    study = make_study(simulation={"arms": ["federated"], "folds": 2})
    windows, ran = prepare(study)[0].windows, run_study(study, tmp_path, jobs=1)
    names = np.array(study.classes)[windows.labels]
    data = Data(
        windows.signals, names, windows.subjects, study.signal.channels, 128, windows.starts
    )
    tables = {
        "federation": {"rounds": 2},
        "simulation": {"sites": ran["sites"], "arms": ["federated"], "folds": 2},
    }
    ours, flowers, other = (
        evaluate(data, model="tangent", strategy=s, **tables).attrs["results"]
        for s in (None, FedAvg, FedYogi)
    )
    assert ours["arms"] == ran["arms"]
    assert flowers["arms"]["federated"]["auc"] == pytest.approx(
        ours["arms"]["federated"]["auc"], abs=1e-4
    )
    assert other["arms"]["federated"]["curves"] != ours["arms"]["federated"]["curves"]
    with pytest.raises(InputError, match="would wait"):
        evaluate(data, strategy=lambda: FedAvg(min_train_nodes=3), **tables)
    with pytest.raises(InputError, match="failed on windows of shape"):
        evaluate(data, model=lambda spec: torch.nn.Linear(1, 1), **tables)
    with pytest.raises(InputError, match="a subject for each window"):
        evaluate(replace(data, subjects=["a"]))
