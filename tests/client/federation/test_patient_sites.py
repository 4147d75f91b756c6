import json

import pytest

from client.federation.privacy.ledger import Ledger
from cohorts import STUDY, write_clinic, write_person
from gates import grid_of, trust_each_other
from parties import Lab, command
from server.app import server_app
from server.client_manager import ClientManager, RoundError
from study import messages
from study.diagnosis.scores import cross_validated

MASKED = {"federation": {"secure_aggregation": True}}


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def clinics(lab, *sizes):
    for n, own in enumerate(sizes):
        lab.join(f"clinic-{n}", write_clinic(lab.root / f"clinic-{n}", *own, first=100 * n + 1))
    trust_each_other(lab.homes.values())
    return lab.homes["clinic-0"]


def run(lab, study):
    """Through each site's gate, to the delivery of the model. Returns the last round."""
    grid, rounds = grid_of(lab.homes.values()), []
    grid.serve(server_app(study, fold="f", on_round=rounds.append))
    sites, order = ClientManager(grid, study), rounds[-1].order(study, "f", len(rounds))
    sites.ask(
        messages.EVALUATE,
        dict.fromkeys(sites.present(1), messages.pack_order(order)),
        messages.unpack_scores,
    )
    return rounds[-1]


def summary(home, path, study):
    return " ".join(command("site", "approve", home.folder, path, "--hash", study.hash).split())


def test_a_class_too_small_to_hide_is_left_out_unless_the_sums_are_masked(lab):
    home = clinics(lab, (4, 1), (3, 3), (0, 4))
    for own in lab.homes.values():
        (own.path / "policy.toml").write_text("held_out = 0.0")
    path, study = lab.study(**STUDY)
    said = summary(home, path, study)
    assert "H5 would be left out" in said and "with which diagnosis" in said
    assert run(lab, study).state["people"].tolist() == [7, 7]
    assert Ledger(home).spending()[study.hash].rounds == study.federation.rounds
    path, study = lab.study(**STUDY | MASKED)
    assert "left out" not in summary(home, path, study)
    assert run(lab, study).state["people"].tolist() == [7, 8]


def test_the_policy_decides_on_privacy_and_on_scores(lab):
    home = clinics(lab, (6, 6), (6, 6))
    (home.path / "policy.toml").write_text("share_scores = false")
    path, study = lab.study(**STUDY)
    assert "histogram" not in summary(home, path, study)
    assert cross_validated(run(lab, study).state)["people"] == 10  # the other site's
    (home.path / "policy.toml").write_text("require_dp = true")
    assert "differential privacy" in command(
        "site", "approve", home.folder, path, "--hash", study.hash, status=2
    )


def test_a_class_that_no_site_has_ends_the_study_with_the_reason(lab):
    clinics(lab, (4, 0), (4, 0))
    with pytest.raises(RoundError, match="nobody of the class 'epilepsy'"):
        run(lab, lab.study(**STUDY)[1])


def test_a_study_about_windows_is_warned_of_and_two_diagnoses_are_refused(lab):
    home = clinics(lab, (3, 3))
    assert "set level" in summary(home, *lab.study(**STUDY | {"level": "window"}))
    (home.folder / "patients.csv").write_text(
        "file,subject,class\nH1_EO,A,control\nH4_EO,A,epilepsy"
    )
    path, study = lab.study(**STUDY, approve=[])
    assert "A has two diagnoses" in command(
        "site", "approve", home.folder, path, "--hash", study.hash, status=2
    )


@pytest.mark.parametrize(
    ("name", "private"),
    [
        ("tangent", False),
        ("tangent", True),
        ("camnn", False),
        ("cnn3d", True),
        ("secnn-lstm", True),
    ],
)
def test_every_model_runs_masked_at_real_sites_and_then_answers(lab, name, private, tmp_path):
    home = clinics(lab, (4, 4), (4, 0), (0, 4))
    for own in lab.homes.values():
        (own.path / "policy.toml").write_text(
            f"min_subjects = 2\nheld_out = {0.0 if private else 0.2}"
        )
    federation = {"secure_aggregation": True, "rounds": 2}
    tables = {"model": {"name": name}, "federation": federation} | (
        {"privacy": {"epsilon": 8.0}} if private else {}
    )
    study = lab.study(**STUDY | tables)[1]
    last, folder = run(lab, study), home.path / "results" / study.hash[:16]
    assert (cross_validated(last.state) is None) == private
    assert Ledger(home).total("subject")[0] == pytest.approx(8 * private, rel=0.01)
    assert (b'"centre\\":[]' in (folder / "model.safetensors").read_bytes()) == private
    assert json.loads((folder / "model.json").read_text())["origin"]["people"]["calibrated"]
    said = command(
        "site",
        "predict",
        folder / "model.safetensors",
        write_person(tmp_path / "N1.edf", 900, 25),
        "--out",
        tmp_path / "out.csv",
    )
    assert "with a probability of" in said


def test_the_approval_says_that_a_study_cleans(lab):
    home = clinics(lab, (3, 3))
    assert "cleans" not in summary(home, *lab.study(**STUDY))
    cleaning = STUDY | {"signal": STUDY["signal"] | {"clean": True}}
    assert "It cleans the signal" in summary(home, *lab.study(**cleaning))
