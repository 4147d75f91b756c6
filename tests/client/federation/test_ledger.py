"""The site's ledger and policy, through crashes and second processes."""

import multiprocessing
import os
import signal
import sys
from contextlib import nullcontext, suppress

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from client.federation.membership.approvals import Approvals
from client.federation.membership.holdout import divide_apart
from client.federation.membership.home import Home
from client.federation.membership.policy import Policy
from client.federation.privacy.ledger import Ledger
from client.federation.privacy.policy_checks import require_policy
from fedeeg import atomic
from parties import Lab, command, write_site
from study.audit import DamagedError
from study.messages import Order, Refusal, RefusedError, Update
from study.privacy.accounting import spent


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        lab.home = lab.join("North")
        yield lab


def private(lab, epsilon=3.0, *, unit="subject", **tables):
    return lab.study(approve=[], privacy={"epsilon": epsilon, "unit": unit}, **tables)[1]


def release(home, study, number, sent=0.0):
    order = Order(study=study, fold="f", round=number, weights={"w": torch.tensor([sent])})
    noised = Update(weights={"w": torch.tensor(list(os.urandom(8)), dtype=torch.float32)})
    return Ledger(home).release(order, lambda: noised).weights["w"].tolist()


def charged(home, study):
    own = Ledger(home).spending().get(study.hash)
    return own.rounds if own else 0


def started(work, lab, *arguments):
    method = "spawn" if sys.platform == "win32" else "fork"
    arguments = lab.root, lab.home.folder, *arguments
    process = multiprocessing.get_context(method).Process(target=work, args=arguments)
    process.start()
    return process


def release_until_killed(root, folder, study, syncs):
    def kill():
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    count = iter(range(syncs - 1))
    # Windows syncs no folder, and is killed at those moments all the same.
    os.fsync = atomic._sync_folder = lambda _: next(count, None) is None and kill()
    (root / "left").write_text(str(release(Home(folder), study, 1)))
    kill()


def spend(root, folder, study, name):
    for number in range(1, 11):
        with suppress(RefusedError):
            release(Home(folder), study, number, sent=name)
            (root / f"left-{name}-{number}").touch()


def test_a_repeated_round_is_charged_again_unless_its_bytes_are_the_same(lab):
    study = private(lab)
    first = release(lab.home, study, 1)
    assert (release(lab.home, study, 1), charged(lab.home, study)) == (first, 1)
    assert release(lab.home, study, 1, sent=1.0) != first
    assert Ledger(lab.home).total("subject") == (spent(study, 2)["epsilon"], 1e-5)
    last = release(lab.home, study, 2)
    with pytest.raises(RefusedError, match="has spent its epsilon"):
        release(lab.home, study, 3)
    assert (release(lab.home, study, 2), charged(lab.home, study)) == (last, 3)


@pytest.mark.parametrize("syncs", range(1, 14))
def test_a_kill_at_any_write_never_undercounts(lab, syncs):
    study, left = private(lab), lab.root / "left"
    started(release_until_killed, lab, study, syncs).join()
    assert left.exists() == (syncs == 13)  # so the other cases cover every write
    assert charged(lab.home, study) >= left.exists()
    again = release(lab.home, study, 1)
    assert charged(lab.home, study) == 1 + (syncs <= 4)  # until its receipt, a charge is lost
    assert not left.exists() or left.read_text() == str(again)


def test_nothing_leaves_if_the_charge_cannot_be_written(lab, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("study.audit.Log.append", full)
    with pytest.raises(OSError, match="No space"):
        release(lab.home, private(lab), 1)


def test_two_processes_share_one_budget(lab):
    study = private(lab, federation={"rounds": 10})
    for process in [started(spend, lab, study, name) for name in (1.0, 2.0)]:
        process.join()
    assert len(list(lab.root.glob("left-*"))) == charged(lab.home, study) == 10


@pytest.mark.parametrize("damage", ["edited", "cut", "removed", "earlier copy"])
def test_a_damaged_ledger_stops_the_site_and_never_resets(lab, damage):
    study, files = private(lab), [lab.home.path / "ledger.jsonl", lab.home.path / "ledger.head"]
    earlier = [file.read_bytes() for file in files]
    release(lab.home, study, 1)
    if damage == "edited":
        files[0].write_text(files[0].read_text().replace('"noise": ', '"noise": 9'))
    elif damage == "cut":
        files[0].write_bytes(earlier[0])
    for file, content in zip(files, earlier, strict=True):
        if damage == "removed":
            file.unlink()
        elif damage == "earlier copy":
            file.write_bytes(content)
    lab.join("North", lab.home.folder)
    for attempt in (study, lab.study(approve=[])[1]):
        with pytest.raises(DamagedError):
            release(lab.home, attempt, 1)
    assert "ledger.jsonl" in command("site", "budget", lab.home.folder, status=2)
    assert "ledger.jsonl" in command("site", "start", lab.home.folder, status=2)


def test_the_cap_refuses_the_next_study(lab, write_eegmat):
    files = sorted(write_eegmat(lab.root / "noise").glob("*.edf"))
    home = lab.join("South", write_site(lab.root / "south", "South", files, 8))
    (home.path / "policy.toml").write_text('unit = "subject"\nmax_epsilon = 5')
    first = private(lab)
    summary = command(
        "site", "approve", home.folder, lab.root / "study-0.toml", "--hash", first.hash
    )
    assert "at most 95.26% of the time" in " ".join(summary.split())
    assert "makes it 3 of your lifetime cap of 5" in " ".join(summary.split())
    for number in (1, 2, 3):
        release(home, first, number)
    assert "Remaining: epsilon 2 of 5" in command("site", "budget", home.folder)
    second = private(lab, seed=1)
    assert "max_epsilon" in command(
        "site", "approve", home.folder, lab.root / "study-1.toml", "--hash", second.hash, status=2
    )
    with pytest.raises(RefusedError) as refusal:
        release(home, second, 1)
    assert refusal.value.code == Refusal.BUDGET
    release(home, private(lab, 2.0), 1)


@pytest.mark.parametrize(
    ("policy", "tables", "allowed"),
    [
        ("require_dp = true", {}, False),
        ("require_dp = true", {"privacy": {"epsilon": 1.0, "unit": "window"}}, True),
        ('unit = "subject"', {}, False),
        ('unit = "subject"', {"privacy": {"epsilon": 1.0, "unit": "window"}}, False),
        ("require_secure_aggregation = true", {}, False),
        ("require_secure_aggregation = true", {"federation": {"secure_aggregation": True}}, True),
        ("min_group = 4", {"federation": {"secure_aggregation": True}}, False),
        (
            'unit = "subject"\nmax_epsilon = 9\nmax_delta = 1e-6',
            {"privacy": {"epsilon": 1.0}},
            False,
        ),
    ],
)
def test_the_policy_decides(lab, policy, tables, allowed):
    (lab.home.path / "policy.toml").write_text(policy)
    with nullcontext() if allowed else pytest.raises(RefusedError):
        require_policy(lab.home, lab.study(approve=[], **tables)[1])


def test_a_study_that_was_interrupted_by_another_resumes_at_no_cost(lab):
    first, second = private(lab), private(lab, seed=1)
    sent = release(lab.home, first, 1)
    release(lab.home, second, 1)
    assert (release(lab.home, first, 1), charged(lab.home, first)) == (sent, 1)


def test_an_update_is_not_sent_again_once_the_recordings_have_changed(lab):
    order = Order(study=private(lab), fold="f", round=1, weights={"w": torch.zeros(1)})
    for version in (1.0, 2.0):
        update = Update(weights={"w": torch.tensor([version])})
        assert (
            Ledger(lab.home, str(version).__str__).release(order, lambda u=update: u).weights["w"]
            == version
        )


def test_an_approved_study_reserves_its_whole_cost(lab):
    (lab.home.path / "policy.toml").write_text('unit = "subject"\nmax_epsilon = 10')
    Approvals(lab.home).set(first := private(lab, 6.0), "approved")
    require_policy(lab.home, first)
    with pytest.raises(RefusedError, match="promised 6"):
        require_policy(lab.home, private(lab, 6.0, seed=1))


def test_the_budget_does_not_hide_an_unprotected_study(lab):
    release(lab.home, lab.study(approve=[])[1], 1)
    (lab.home.path / "policy.toml").write_text('unit = "subject"\nmax_epsilon = 10')
    assert "may have revealed more" in command("site", "budget", lab.home.folder)


@given(st.integers(8, 40), st.integers(0, 7))
def test_under_privacy_nobody_changes_anothers_role(count, gone):
    names = [f"P{n:03}" for n in range(count)]
    both = (divide_apart(own, Policy(), set(), set()) for own in (names, {*names} - {names[gone]}))
    assert set.symmetric_difference(*(set(cohort.training) for cohort in both)) <= {names[gone]}
