import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from client.federation.local_data import LocalData, recordings_in
from client.federation.node.comparison import conclude
from client.inference.model import open_model
from models.file import load_model, save_model
from parties import ROOT, Lab, command
from server.monitor.results import results_of
from server.monitor.status import Progress, RoundRecord
from server.service.studies import _record
from study.global_model import shared_model
from study.messages import Order
from study.model_record import companion

PRIVATE = {"privacy": {"epsilon": 3.0, "unit": "subject"}}


@pytest.fixture
def card(tmp_path_factory):
    def write(model):
        out = tmp_path_factory.mktemp("card")
        command("site", "export", model, "--card-only", "--out", out)
        return (out / "model-card.md").read_text("utf-8")

    return write


def test_a_simulated_model_carries_its_own_record(model, card, tmp_path):
    text = card(shutil.copy(model, tmp_path))
    results = json.loads((model.parent / "results.json").read_text())
    assert f"**{results['arms']['federated']['balanced_accuracy']:.1%}** on 2 held-out" in text
    for name, members in results["sites"].items():
        tested = len({"patient1", "patient2"} & set(members))
        assert f"| {name} | {len(members) - tested} | {tested} |" in text
    assert "No differential privacy" in text and text.count("not a medical device") == 1
    assert "patient" not in text and b"patient" not in model.read_bytes()


def test_a_private_model_gives_its_guarantee_and_no_count_or_score(train, card):
    model = train(**PRIVATE)
    text = card(model)
    assert "ε = 3 and δ = 0.00001 per subject" in text and "protects nobody" in text
    assert "site-1, site-2" in text and "%" not in text and "held out" not in text
    assert {"record", "cohort", "recordings"}.isdisjoint(load_model(model).origin)
    assert open_model(model).cohort is None


def test_a_private_model_of_public_data_has_its_score_beside_it(make_study, card, tmp_path):
    from sim.run import run_study

    study = make_study(simulation={"protocol": "holdout", "arms": ["federated"]}, **PRIVATE)
    found = run_study(study, tmp_path, jobs=1)["arms"]["federated"]["balanced_accuracy"]
    text = card(model := tmp_path / "model.safetensors")
    assert f"**{found:.1%}**" in text and "synthetic data" in text
    saved = load_model(model)
    save_model(replace(saved, weights={k: -v for k, v in saved.weights.items()}), model)
    assert "Not known" in card(model)  # the file beside it is now another model's
    (tmp_path / "model.json").write_text("{")
    assert "model.json is damaged" in command("site", "export", model, "--out", tmp_path, status=2)


@pytest.mark.parametrize("protection", [{}, PRIVATE], ids=["plain", "private"])
def test_a_deployed_model_at_a_site_and_at_the_coordinator(model, site, card, tmp_path, protection):
    with Lab(tmp_path) as lab:
        home = lab.join("<b>North", shutil.copytree(site, tmp_path / "north"))
    (home.path / "policy.toml").write_text("held_out = 0.25\nshare_scores = true\n")
    saved = load_model(model)
    _, study = lab.study(
        classes=["rest", "task"],
        signal=saved.preprocessing,
        model={"name": "tangent", "preset": "linear"},
        **protection,
    )
    order = Order(study=study, fold="", round=3, weights=saved.weights)
    scores = conclude(home, LocalData(home, recordings_in(home)), order, "cpu", print)
    own = home.path / "results" / study.hash[:16] / "model.safetensors"
    assert own.read_bytes() == shared_model(study, saved.weights).to_bytes()
    assert open_model(own).cohort.alignment.shape == (6, 5, 5)

    progress = Progress(
        hash=study.hash,
        study=study.model_dump(),
        start=None,
        rounds=[RoundRecord(number=1, time="", loss=None, sites={home.name: None, "South": None})],
        delivered={home.name: scores and scores.model_dump()},
    )
    central = Path(shutil.copy(own, tmp_path))
    record = _record(progress, results_of(progress)["arms"])
    (tmp_path / "model.json").write_bytes(companion(central.read_bytes(), record))
    assert "South" in card(central)
    for text in (card(own), card(central)):
        assert study.hash in text and r"\<b\>North" in text and "patient" not in text
        if protection:
            assert "ε = 3" in text and "Withheld" in text and "%" not in text
        else:
            assert f"**{scores.shared:.1%}** on 2 held-out subjects" in text


def test_files_of_format_1_give_a_card(card):
    formats = ROOT / "tests/formats"
    assert "Not known" in card(formats / "model-1.safetensors")
    assert "on 2 held-out subjects" in card(formats / "personalised-1.safetensors")
    assert "North | 6 | 2 |" in card(formats / "deployed-1/model.safetensors")
    assert open_model(formats / "deployed-1/model.safetensors").cohort.least_change > 0
