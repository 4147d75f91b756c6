import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import FedMedian
from rich.console import Console
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from torch import nn

from client.learning.examples import Examples
from client.learning.training import _person_shares
from cohorts import cohort, write_clinic
from fedeeg import InputError, evaluate, load_study, run_study
from models.networks.tangent import Tangent
from parties import Page
from sim.report.page import render_report
from sim.transfer.compare import run_comparison

FEDERATED = {"arms": ["federated"]}


def results_of(data, **tables):
    return evaluate(data, **tables).attrs["results"]


def probabilities(results, arm="federated"):
    return np.array([own["probabilities"] for own in results["arms"][arm]["subjects"].values()])


@pytest.fixture(scope="module")
def data():
    return cohort([0, 0, 1] * 10, effect=6)


@pytest.fixture(scope="module")
def plain(data):
    return results_of(data)


def test_each_person_counts_once_and_federated_is_pooled(plain):
    arm, labels = plain["arms"]["federated"], [0, 0, 1] * 10
    assert (plain["level"], plain["study"]["level"], plain["target_data"]) == (
        "subject",
        "subject",
        "none",
    )
    assert np.sum(arm["confusion"], axis=1).tolist() == [20, 10]
    assert (
        arm["auc"] == pytest.approx(roc_auc_score(labels, probabilities(plain)[:, 1]))
        and arm["auc"] > 0.85
    )
    assert arm["balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(labels, probabilities(plain).argmax(axis=1))
    )
    np.testing.assert_allclose(probabilities(plain), probabilities(plain, "pooled"), atol=1e-4)
    assert not any(own["unsure"] for own in arm["subjects"].values())
    assert not any(note.startswith("WARNING") for note in plain["notes"])
    for fold in plain["folds"].values():
        assert sum(arm["subjects"][s]["class"] == "epilepsy" for s in fold["test"]) == 2


def test_masking_changes_nothing(data, plain):
    masked = results_of(
        data,
        federation={"secure_aggregation": True},
        simulation=FEDERATED | {"protocol": "holdout"},
    )
    for subject, own in masked["arms"]["federated"]["subjects"].items():
        assert own["probabilities"] == pytest.approx(
            plain["arms"]["federated"]["subjects"][subject]["probabilities"], abs=2e-3
        )


def test_neither_length_nor_overall_gain_informs_a_prediction(data, plain):
    rows = np.repeat(np.arange(len(data.labels)), np.where(data.labels == "epilepsy", 3, 1))
    gains = np.where(data.labels[rows] == "epilepsy", 5, 1)[:, None, None]
    longer = replace(
        data,
        signals=gains * data.signals[rows],
        labels=data.labels[rows],
        subjects=data.subjects[rows],
    )
    np.testing.assert_allclose(
        probabilities(results_of(longer, simulation=FEDERATED)), probabilities(plain), atol=1e-3
    )


def test_a_network_weighs_people_and_not_windows():
    subjects = np.array(list("aaaaaabcc"))
    shares = _person_shares(
        Examples(np.zeros((9, 1)), (subjects == "c") * 1, subjects), balance=True
    )
    totals = [float(shares[subjects == name].sum()) for name in "abc"]
    assert totals == pytest.approx([2.25, 2.25, 4.5])


def test_a_test_persons_label_and_signal_reach_no_other_answer(data):
    simulation = FEDERATED | {
        "protocol": "holdout",
        "test_subjects": ["P000", "P001"],
        "sites": {"A": [f"P{n:03}" for n in range(15)], "B": [f"P{n:03}" for n in range(15, 30)]},
    }
    own = data.subjects == "P000"
    changed = replace(
        data,
        labels=np.where(own, "epilepsy", data.labels),
        signals=np.where(own[:, None, None], data.signals[:, ::-1], data.signals),
    )
    first, second = (
        results_of(d, simulation=simulation, federation={"harmonise": "always"})
        for d in (data, changed)
    )
    assert probabilities(first)[1].tolist() == probabilities(second)[1].tolist()


@pytest.mark.parametrize("harmonise", ["never", "auto"])
def test_labels_that_only_follow_the_site_stay_at_chance_within_sites_and_are_warned_of(harmonise):
    simulation = FEDERATED | {
        "patient_shares": [0.15, 0.3, 0.7, 0.85],
        "site_gains": [0.5, 1.0, 2.0, 4.0],
        "channel_gain_sd": 0.4,
    }
    results = results_of(
        cohort([0, 1] * 100, effect=0, seconds=10),
        simulation=simulation,
        federation={"harmonise": harmonise},
    )
    arm = results["arms"]["federated"]
    assert [own[1] for own in results["site_classes"].values()] == pytest.approx(
        [7.5, 15, 35, 42.5], abs=1
    )
    assert results["site_alone"]["balanced_accuracy"] == pytest.approx(0.775, abs=0.01)
    assert abs(arm["within_site_auc"] - 0.5) < 0.13
    assert arm["auc"] > 0.7 if harmonise == "never" else abs(arm["auc"] - 0.5) < 0.13
    text = Page(render_report(results, "")).text
    assert (
        "could be the site's doing" in text
        and "gains are emulated" in text
        and "patients are emulated" in text
    )


@pytest.mark.parametrize(
    ("simulation", "score", "used"),
    [
        ({"patient_shares": [0.0, 0.5, 0.7, 0.8]}, "within_site_auc", "none"),
        ({"protocol": "leave-site-out"}, "balanced_accuracy", "unlabelled"),
    ],
    ids=["unequal shares", "a new site"],
)
def test_harmonising_helps_where_sites_differ(simulation, score, used):
    data, simulation = (
        cohort([0, 1] * 32, effect=6),
        FEDERATED | simulation | {"channel_gain_sd": 0.6},
    )
    auto, never = (
        results_of(data, simulation=simulation, federation={"harmonise": h})
        for h in ("auto", "never")
    )
    assert (auto["arms"]["federated"]["harmonised"], auto["target_data"], never["target_data"]) == (
        1,
        used,
        "none",
    )
    assert auto["arms"]["federated"][score] > never["arms"]["federated"][score] + 0.03


def test_a_diagnosis_that_lies_between_two_others_is_found():
    arm = results_of(cohort([0, 1, 2] * 10, effect=12), simulation=FEDERATED)["arms"]["federated"]
    assert arm["balanced_accuracy"] > 0.8 and arm["auc"] > 0.9 and arm["specificity"] > 0.9


def test_a_private_study_learns_a_clear_difference():
    results = results_of(
        cohort([0, 1] * 40, effect=60), privacy={"epsilon": 8.0}, simulation={"sites": 2}
    )
    assert results["privacy"]["epsilon"] <= 8 and results["privacy"]["unit"] == "subject"
    assert min(arm["balanced_accuracy"] for arm in results["arms"].values()) > 0.85
    assert any("not calibrated" in note for note in results["notes"])


@pytest.mark.parametrize("model", ["camnn", "cnn3d", "secnn-lstm"])
def test_the_networks_learn_diagnoses_also_from_sites_of_one_class(model):
    simulation = FEDERATED | {
        "protocol": "holdout",
        "folds": 3,
        "patient_shares": [0.0, 0.5, 0.5, 1.0],
    }
    training = {"batch_size": 8, "local_epochs": 2}
    results = results_of(
        cohort([0, 1] * 12, effect=60),
        model=model,
        simulation=simulation,
        training=training,
        federation={"rounds": 5},
    )
    assert results["arms"]["federated"]["auc"] > 0.9 and results["arms"]["federated"]["calibrated"]


def test_a_flower_strategy_still_gets_weights_to_combine(data):
    results = results_of(data, strategy=FedMedian, simulation=FEDERATED | {"protocol": "holdout"})
    assert (results["level"], results["study"]["training"]["optimizer"]) == ("subject", "adam")


def test_aligning_people_is_warned_of(data):
    results = results_of(
        data, level="subject", signal={"alignment": "euclidean"}, simulation=FEDERATED
    )
    assert any(note.startswith("WARNING: signal.alignment") for note in results["notes"])


def test_the_cross_spectral_features_see_which_channel_leads(make_study):
    reader = Tangent(replace(make_study().spec, preset="cross-spectral"))
    x = torch.randn(4, 8, 256, generator=torch.Generator().manual_seed(0))
    x[:, 1] += x[:, 0].roll(2, dims=-1)
    forward, backward = (
        reader.vectors(reader.covariances(v)).view(4, 6, 64) for v in (x, x.flip(-1))
    )
    torch.testing.assert_close(forward[..., :36], backward[..., :36])
    torch.testing.assert_close(forward[..., 36:], -backward[..., 36:])
    assert forward[:, 2:, 36].abs().mean() > 0.5


def test_bad_cohorts_are_refused(data):
    with pytest.raises(InputError, match="P000 has two diagnoses, control and epilepsy"):
        evaluate(replace(data, labels=["epilepsy", *data.labels[1:]]), level="subject")
    with pytest.raises(InputError, match="'stroke' has only one person, P008"):
        evaluate(cohort([0, 1] * 4 + [2]))


def test_folders_with_patient_lists(tmp_path):
    for name, sizes, first in (("north", (5, 4), 1), ("south", (0, 5), 20)):
        write_clinic(tmp_path / "sites" / name, *sizes, first=first)
    flags = {"simulation": {"dataset": "folder", "data": str(tmp_path / "sites")}}
    results = run_study(load_study(None, flags), tmp_path / "run")
    assert (results["classes"], results["arms"]["federated"]["balanced_accuracy"]) == (
        ["control", "epilepsy"],
        1,
    )
    assert (
        results["age_alone"] == {"balanced_accuracy": 1, "people": 14}
        and results["sex_alone"]["balanced_accuracy"] < 0.7
    )
    assert (
        "WARNING: age alone would score 100.0%"
        in Page((tmp_path / "run/report.html").read_text()).text
    )
    assert tomllib.loads((tmp_path / "run/study.toml").read_text())["level"] == "subject"
    assert (
        "class,predicted,unsure,p_control,p_epilepsy" in (tmp_path / "run/subjects.csv").read_text()
    )
    assert json.loads((tmp_path / "run/results.json").read_text()) == results
    again = load_study(tmp_path / "run/study.toml", {"model": {"name": "camnn"}})
    assert (again.level, again.training.optimizer, again.signal.alignment) == (
        "subject",
        "ridge",
        "none",
    )

    sheet = tmp_path / "sites/south/patients.csv"
    sheet.write_text(sheet.read_text().replace("Epilepsy", "Epilepsie"))
    with pytest.raises(InputError, match="spelt two ways"):
        load_study(None, flags)
    with pytest.raises(InputError, match="the study's 'epilepsy', spelt another way"):
        run_study(load_study(tmp_path / "run/study.toml"), tmp_path / "other")


def test_a_stored_study_without_a_level_keeps_its_meaning(tmp_path):
    write_clinic(tmp_path / "site", 4, 4)
    rows = (f"H{n}_EO,H{n},{'ab'[n > 4]}" for n in range(1, 9))
    (tmp_path / "site/patients.csv").write_text("\n".join(["file,subject,class", *rows]))
    (tmp_path / "study.toml").write_text("[federation]\nrounds = 1")
    flags = {
        "simulation": FEDERATED | {"dataset": "folder", "data": str(tmp_path / "site"), "sites": 1}
    }
    assert load_study(None, flags).level == "subject"
    stored = load_study(tmp_path / "study.toml", flags)
    assert (stored.level, stored.signal.alignment, stored.training.optimizer) == (
        "window",
        "euclidean",
        "sgd",
    )
    assert 'set level = "subject"' in run_study(stored, tmp_path / "run", jobs=1)["notes"][0]


def test_an_own_network_without_a_bias_on_windows_too_short_for_a_spectrum(data):
    class Bare(nn.Module):
        def __init__(self, spec):
            super().__init__()
            self.classifier = nn.Linear(spec.n_chans, spec.n_outputs, bias=False)

        def forward(self, x):
            return self.classifier(x.mean(dim=-1))

    short = replace(data, signals=data.signals[..., :2])
    arm = results_of(short, model=Bare, simulation=FEDERATED | {"protocol": "holdout"})["arms"][
        "federated"
    ]
    assert arm["calibrated"] and all(own["unsure"] for own in arm["subjects"].values())


def test_recipes_are_compared_by_balanced_accuracy(tmp_path):
    simulation = FEDERATED | {
        "dataset": "folder",
        "data": str(write_clinic(tmp_path / "site", 12, 4)),
        "sites": 2,
    }
    (tmp_path / "site/patients.csv").write_text(
        "ID,Group\n" + "\n".join(f"H{n},{'ab'[n % 4 == 0]}" for n in range(1, 17))
    )
    recipes = {
        str(n): load_study(None, {"simulation": simulation, "federation": {"rounds": n}})
        for n in (1, 12)
    }
    found = run_comparison(
        recipes, [0], tmp_path / "out", device="cpu", jobs=1, console=Console(quiet=True)
    )
    run = json.loads((tmp_path / "out/recipe-1/seed-0/results.json").read_text())
    arm = run["arms"]["federated"]
    assert (
        found["recipes"]["1"]["mean"] == pytest.approx(arm["balanced_accuracy"]) != arm["accuracy"]
    )
    assert any("rounds or more to settle" in note for note in run["notes"])
