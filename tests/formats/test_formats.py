"""Files as released versions wrote them, from synthetic data. They are never regenerated."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
import torch

from client.dataset.site_file import read_site_file
from client.federation.membership import holdout, peers
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import open_home
from client.federation.privacy.ledger import Ledger
from client.inference.model import open_model
from client.learning.personal_weights import FileKeeper
from models.bases import find_base
from models.file import SavedModel, load_model
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import get_weights, set_weights
from server.checkpoint import load_checkpoint
from server.enrolment.home import open_federation
from sim.studies import load_study
from study.file import to_toml
from study.schema import Study
from study.seeds import derive_seed

HERE = Path(__file__).parent
LOGITS = json.loads((HERE / "logits-1.json").read_text())


def pattern(name, *shape):
    """Irregular numbers that depend on no random generator's version."""
    index = torch.arange(torch.Size(shape).numel(), dtype=torch.float64) + derive_seed(name) % 999
    return ((index * index * 0.618034) % 2 - 1).reshape(shape).float()


def logits_of(name, preset):
    channels = ("F3", "T3", "TP9", "Pz")
    spec = ModelSpec(
        name=name, preset=preset, channels=channels, sfreq=64, n_times=128, classes=("a", "b")
    )
    weights = {}
    for key, value in get_weights(build_model(spec)).items():
        noise = pattern(key, *value.shape)
        is_scale = value.ndim == 1 and key.endswith(("weight", "var"))
        weights[key] = 1 + noise / 4 if is_scale else 2 * noise / max(value[0].numel(), 25) ** 0.5
    model = SavedModel(spec=spec, weights=weights, preprocessing={}).build()
    with torch.no_grad():
        return model(20 * pattern("input", 1, 4, 128))[0].tolist()


def test_a_format_1_study_opens_whole():
    stored = tomllib.loads((HERE / "study-1.toml").read_text())
    opened = tomllib.loads(to_toml(load_study(HERE / "study-1.toml", {})))
    for name, value in stored.items():
        assert (
            value.items() <= opened[name].items()
            if isinstance(value, dict)
            else value == opened[name]
        )


def test_a_format_1_model_opens_whole():
    saved = load_model(HERE / "model-1.safetensors")
    assert (saved.spec.channels, saved.spec.classes) == (("F3", "Pz", "O1"), ("rest", "task"))
    assert (saved.spec.sfreq, saved.preprocessing["band"]) == (128, [1, 40])
    assert saved.origin["synthetic"] is True
    assert saved.build()(pattern("input", 1, 3, 256)).isfinite().all()


@pytest.mark.parametrize("preset", LOGITS)
def test_stored_weights_keep_their_names_and_meaning(preset):
    assert logits_of(*preset.split("/")) == pytest.approx(LOGITS[preset], rel=1e-3, abs=1e-4)


def test_a_format_1_site_file_opens_whole():
    opened = read_site_file(HERE / "site-1.toml").model_dump(by_alias=True, exclude_unset=True)
    assert opened == tomllib.loads((HERE / "site-1.toml").read_text())


APPROVED = "3c8f811488851481752db255fa5b4b0f8bf874982815c4db23473d993306a423"


def test_a_members_records_of_format_1(tmp_path):
    home = open_home(shutil.copytree(HERE / "member-1", tmp_path / "site"))
    assert (home.name, home.invitation.address, home.policy.min_group) == (
        "North",
        "eeg.example.org:8443",
        3,
    )
    assert [(offer.hash, offer.state) for offer in Approvals(home).listed()] == [
        (APPROVED, "approved")
    ]
    assert Ledger(home).total("subject") == pytest.approx((1.62011, 1e-5))
    assert [entry["event"] for entry in home.audit.read()] == [
        "joined",
        "trusted",
        "approved",
        "charged",
    ]
    assert [peer.site for peer in peers.trusted(home)] == ["South"]
    assert holdout._history(home) == ({"1", "2", "3"}, {"4"})
    assert FileKeeper(home.path / f"personal/{APPROVED}.safetensors").before(2)["w"].tolist() == [
        1,
        2,
    ]


def test_a_federations_records_of_format_1(tmp_path):
    federation = open_federation(shutil.copytree(HERE / "federation-1", tmp_path / "lab"))
    assert federation.invitation.address == "eeg.example.org:8443"
    assert [(m.name, bool(m.revoked)) for m in federation.roster.everyone()] == [
        ("North", False),
        ("South", True),
    ]
    assert len(federation.audit.read()) == 4
    last, progress = load_checkpoint(federation.path / "checkpoint.safetensors")
    assert (last.number, last.weights["w"].tolist(), last.memory["m_t/w"].tolist()) == (
        1,
        [1, 2],
        [2, 4],
    )
    assert Study.model_validate(progress.study).hash == progress.hash == APPROVED


def test_a_format_1_model_of_diagnoses_opens_whole():
    model = open_model(HERE / "diagnosis-1.safetensors")
    people = model.people
    assert (people.calibrated, people.harmonised, people.count, len(people.centre)) == (
        True,
        True,
        19,
        150,
    )
    logits = model.saved.build()(20 * pattern("input", 1, 5, 256))[0].tolist()
    assert logits == pytest.approx([9.363, -9.363], abs=2e-3)


def base_outputs(base):
    spec = ModelSpec(name=base.about.name, preset="base-pairs", channels=("F3", "Fz"), sfreq=128, n_times=256, classes=("a", "b"))  # fmt: skip
    network = build_model(spec).eval()
    set_weights(network, get_weights(network) | base.weights)
    with torch.no_grad():
        return network.features(pattern("input", 1, 2, 256).cumsum(dim=2))[0].tolist()


def test_a_default_base_keeps_its_hash_and_its_outputs():
    for sha256, outputs in json.loads((HERE / "bases-1.json").read_text()).items():
        assert base_outputs(find_base(sha256)) == pytest.approx(outputs, abs=1e-3)
