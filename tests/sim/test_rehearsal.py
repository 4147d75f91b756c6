import filecmp
import signal
import sys

import psutil
import pytest

from parties import Lab, until
from sim.run import run_study


def rehearsal(lab, monkeypatch, rounds):
    (scratch := lab.root / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    flags = f"run --dataset synthetic --model camnn --protocol holdout --sites 2 --rounds {rounds} --arms federated"
    process = lab.spawn(
        sys.executable,
        "-m",
        "sim",
        *flags.split(),
        "--runtime",
        "deployed",
        "--out",
        lab.root / "real",
    )
    # Two sites, and a SuperNode for each.
    family = until(lambda: len(found := psutil.Process(process.pid).children(True)) == 4 and found)
    return process, family, scratch


def left_of(family):
    return [one for one in psutil.wait_procs(family, 20)[1] if one.status() != psutil.STATUS_ZOMBIE]


def test_a_rehearsal_gives_the_same_model_and_leaves_nothing(tmp_path, monkeypatch, make_study):
    with Lab(tmp_path) as lab:
        process, family, scratch = rehearsal(lab, monkeypatch, 2)
        assert process.wait(180) == 0, process.said()
    assert not left_of(family)
    assert not list(scratch.glob("fedeeg*"))
    simulation = {"protocol": "holdout", "arms": ["federated"], "synthetic_subjects": 24}
    study = make_study(model={"name": "camnn", "tune": "head"}, simulation=simulation)
    run_study(study, tmp_path / "inprocess", jobs=1)
    real, inprocess = (tmp_path / name / "model.safetensors" for name in ("real", "inprocess"))
    assert filecmp.cmp(real, inprocess, shallow=False)


@pytest.mark.parametrize("victim", ["rehearsal", "site"])
def test_a_rehearsal_that_is_cut_short_cleans_up(tmp_path, monkeypatch, victim):
    with Lab(tmp_path) as lab:
        process, family, scratch = rehearsal(lab, monkeypatch, 1000)
        if victim == "site":
            next(one for one in family if one.ppid() == process.pid).kill()
        else:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == (2 if victim == "site" else 130), process.said()
    assert not left_of(family)
    assert not list(scratch.glob("fedeeg*"))
