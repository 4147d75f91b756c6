"""A real SuperLink and real SuperNodes, behind which sites misbehave on cue."""

import errno
import os
import threading
from dataclasses import replace

import pytest
import torch
from flwr.app import Error, Message, RecordDict

from client.federation.node.supernode import carry
from fedeeg.errors import InputError
from parties import Lab, command, until
from server.checkpoint import load_checkpoint
from server.client_manager import RoundError
from server.service.coordinator import coordinator
from server.service.quorum import QuorumRules
from server.service.studies import coordinate_study
from study import messages

STEPS = {"a": 1.0, "b": 2.0, "c": 6.0}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Each site adds its own step to every weight, unless `lab.cue` answers for it."""

    def site(name, home):
        def answer(message, bundle):
            kind = message.metadata.message_type
            if kind != "train":
                return Message(
                    messages.pack_name(name) if kind == "query" else messages.pack_scores(None),
                    reply_to=message,
                )
            order = messages.unpack_order(message.content)
            weights = {key: value + STEPS[name] for key, value in order.weights.items()}
            update = messages.Update(weights=weights, n_windows=10, loss=0.5)
            sent = lab.cue(name, order.round, update) or update
            return Message(
                messages.pack_update(sent) if isinstance(sent, messages.Update) else sent,
                reply_to=message,
            )

        while not over.is_set() and home.request.key in lab.federation.roster.admitted():
            carry(home.invitation, home.key_file, answer)

    over = threading.Event()
    with Lab(tmp_path_factory.mktemp("faults")) as lab:
        with (lab.path / "federation.toml").open("r+") as file:
            text = file.read().replace("= 256", "= 1")
            file.seek(0), file.write(text), file.truncate()
        lab.said = []
        threads = [
            threading.Thread(target=site, args=(name, lab.join(name)), daemon=True)
            for name in STEPS
        ]
        with coordinator(lab.federation, say=lab.said.append) as lab.running:
            for thread in threads:
                thread.start()
            until(lambda: len(lab.running.link.get_node_ids()) == 3)
            yield lab
            over.set()
        for thread in threads:
            thread.join(60)


def run(lab, cue, *, rounds=2, study=None, on_round=lambda finished: None, **rules):
    """Each round's mean step and sites, and the faults."""
    lab.cue, seen = cue, []
    study = study or lab.study(approve=[], seed=len(lab.said), federation={"rounds": rounds})[1]
    coordinate_study(
        lab.running, study, QuorumRules(**rules), on_round=lambda r: (seen.append(r), on_round(r))
    )
    faults = [
        (fault.round, fault.site, fault.reason) for fault in lab.running.board.progress.faults
    ]
    return [
        (round(r.weights["classifier.bias"][0].item(), 4), "".join(r.site_losses)) for r in seen
    ], faults


def with_bias(bias):
    return lambda update: replace(update, weights=update.weights | {"classifier.bias": bias})


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (with_bias(torch.full((2,), torch.inf)), "not finite"),
        (with_bias(torch.zeros(3)), "do not fit"),
        (with_bias(torch.zeros(2**19)), "more than max_message_mb"),
        (lambda update: replace(update, n_windows=-5), "impossible number"),
        (lambda update: RecordDict({"other": messages.pack_bytes(b"x")}), "cannot be read"),
        (lambda update: Error(2, "<b>its own words</b>"), "error code 2"),
    ],
)
def test_a_bad_reply_is_named_and_left_out(lab, spoil, reason):
    rounds, [fault] = run(lab, lambda name, number, update: name == "c" and spoil(update), rounds=1)
    assert rounds == [(1.5, "ab")]
    assert fault[:2] == (1, "c") and reason in fault[2]


def test_a_late_reply_is_ignored_and_its_site_rejoins(lab):
    late = threading.Event()

    def cue(name, number, update):
        if (name, number) == ("c", 1):
            late.wait(60)
        if (name, number) == ("a", 2):  # c's answer to round 1 arrives during round 2
            late.set()
            until(lambda: lab.running.board.snapshot().sites["c"] == "ready")

    rounds, faults = run(lab, cue, rounds=3, deadline=5)
    assert rounds == [(1.5, "ab"), (3.0, "ab"), (6.0, "abc")]
    assert faults == [(1, "c", "missed the deadline of 5 s")]


def test_an_order_that_a_restarted_node_lost_is_given_again_and_counted_once(lab):
    crashes = [RuntimeError("ends its SuperNode")]

    def cue(name, number, update):
        if name == "b" and crashes:
            raise crashes.pop()

    # A node that leaves in good order is offline at once. Either way the round has all three.
    assert run(lab, cue, rounds=1, quorum=3)[0] == [(3.0, "abc")]
    assert not crashes


def test_without_a_quorum_nothing_is_averaged_and_the_study_stops_with_the_reason(lab):
    def cue(name, number, update):
        return number == 2 and name != "a" and Error(int(messages.Refusal.NOT_FINITE))

    _, study = lab.study(approve=[], seed=10**6, federation={"rounds": 2})
    with pytest.raises(
        RoundError, match=r"Round 2 failed 3 times: it needs 2 sites, and has 1\. b diverged"
    ):
        run(lab, cue, study=study)
    assert run(lab, lambda *_: None, study=study, quorum=3)[0] == [(6.0, "abc")]

    checkpoint = lab.results(study) / "checkpoint.safetensors"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-1] + b"\x01")
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(checkpoint)
    checkpoint.unlink()
    run(lab, lambda *_: None, study=study, quorum=3)
    assert list(checkpoint.parents[1].glob("*-earlier-1/model.safetensors"))


def test_a_full_disk_is_waited_out(lab, monkeypatch):
    real, full, leader = os.fsync, [], threading.current_thread()

    def fsync(descriptor):
        if full and threading.current_thread() is leader:
            full.pop()
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    rounds, _ = run(lab, lambda *_: None, on_round=lambda r: full.extend([1, 1] * (r.number == 1)))
    assert rounds == [(3.0, "abc"), (6.0, "abc")]
    assert any("can be written: No space left" in line for line in lab.said)
    assert "is whole" in command("server", "verify", lab.path)


def test_a_site_revoked_in_mid_round_is_left_out(lab):
    def cue(name, number, update):
        if name == "c":
            lab.federation.roster.revoke("c")

    assert run(lab, cue) == ([(1.5, "ab"), (3.0, "ab")], [(1, "c", "was revoked")])
