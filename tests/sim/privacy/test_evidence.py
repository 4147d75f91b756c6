import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from sim.cli import app
from sim.privacy.audit import lower_bound, run_audit

OVERFITTED = {
    "weight_decay": 0.0,
    "optimizer": "adam",
    "learning_rate": 0.03,
    "local_epochs": 30,
    "decay": 1.0,
}


def test_the_audit_finds_an_overfitted_model_and_stays_below_the_claim(make_study, tmp_path):
    tables = {"training": OVERFITTED, "model": {"preset": "linear"}}
    studies = [
        make_study(**tables),
        *(make_study(**tables, privacy={"unit": u, "epsilon": 0.5}) for u in ("window", "subject")),
    ]
    attacks = run_audit(studies, tmp_path, trials=12, jobs=1)["attacks"]
    assert [attack["by"] for attack in attacks] == ["window", "subject"] * 3
    assert all(
        attack["epsilon_lower_bound"] > 0.5 and attack["auc"] > 0.6 for attack in attacks[:2]
    )
    claimed = [attack for attack in attacks if attack["claimed_epsilon"]]
    assert len(claimed) == 2
    assert all(attack["epsilon_lower_bound"] < attack["claimed_epsilon"] for attack in claimed)


def test_the_audit_of_clipped_sums_with_shared_noise_stays_below_the_claim(make_study, tmp_path):
    """With next to no noise the attack succeeds, so it could show a fault."""
    studies = [
        make_study(privacy={"epsilon": epsilon, "shared_noise": True})
        for epsilon in (0.5, 10_000.0)
    ]
    tight, loose = run_audit(studies, tmp_path, trials=20, jobs=1)["attacks"][1::2]
    assert tight["epsilon_lower_bound"] < tight["claimed_epsilon"] < loose["epsilon_lower_bound"]


def test_the_bound_is_wrong_about_randomised_response_at_most_one_time_in_twenty():
    rights = np.random.default_rng(0).binomial(400, 1 / (1 + math.exp(-1)), 200)
    bounds = np.array([lower_bound(right, 400, 400, 0) for right in rights])
    assert (bounds > 1).mean() <= 0.08
    assert np.median(bounds) > 0.75
    assert lower_bound(300, 400, 400, 1e-3) < lower_bound(300, 400, 400, 0)


def test_the_sweep_plots_each_epsilon_beside_no_privacy(tmp_path):
    flags = "sweep --dataset synthetic --protocol holdout --rounds 3 --epsilons 50,0.02 --privacy-unit window --jobs 1"
    result = CliRunner().invoke(app, [*flags.split(), "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    plain, tight, loose = json.loads((tmp_path / "sweep.json").read_text())["points"]
    assert plain["privacy"] is None
    assert tight["privacy"]["epsilon"] == pytest.approx(0.02, rel=0.01)
    assert (tight["too_small"], loose["too_small"]) == (True, False)
    assert result.output.count("cohort is too small") == 1
    assert tight["balanced_accuracy"] < loose["balanced_accuracy"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
