"""A coordinator that sends any messages in any order, to sites that stop and start in between."""

import shutil
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from flwr.app import RecordDict
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from client.federation import app
from client.federation.membership.approvals import Approvals
from client.federation.membership.home import Home
from client.federation.privacy import answers
from client.federation.privacy.ledger import Ledger
from gates import grid_of, send, set_policy, trust_each_other
from parties import Lab, write_cued
from server.client_manager import ClientManager, RoundError, TooFewError
from server.rounds import Round
from server.secure_aggregation import secure_mean
from study import messages
from study.global_model import initial_weights
from study.privacy.stream import Stream
from study.secure_aggregation import protocol

KINDS = [messages.QUERY, messages.TRAIN, messages.SUMS, messages.EVALUATE, *protocol.STAGES]
LABELS = '[markers]\nother = { class = "a", seconds = 1 }\ntarget = { class = "b", seconds = 1 }'
STUDY = {
    "classes": ["a", "b"],
    "signal": {"channels": ["Fp1", "Fp2"], "window": 1.0},
    "privacy": {"epsilon": 1.0},
}
MASKED = {"federation": {"secure_aggregation": True, "min_group": 2}}


class Killed(BaseException):
    """Nothing catches it, as nothing catches a power cut."""


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        for n, name in enumerate(("North", "South"), 1):
            for subject in range(3):
                folder = write_cued(tmp_path / name, 100 * n + subject, seconds=14)
            (folder / "site.toml").write_text(LABELS)
            set_policy(lab.join(name, folder), "held_out = 0.0\nmin_group = 2\nhonest_partners = 1")
        trust_each_other(lab.homes.values())
        shared = {"privacy": {"epsilon": 1.0, "shared_noise": True}}
        lab.studies = [
            lab.study(**STUDY | more)[1] for more in ({}, {"format": 2}, MASKED, MASKED | shared)
        ]
        analysis = {"channels": ["Fp1"], "conditions": ["target"]}
        lab.asked = lab.query(analysis, privacy={"epsilon": 1.0})[1]
        yield lab


def test_the_ledger_never_shows_less_than_the_draws_that_left(lab, monkeypatch):
    draws, seen = [], Counter()  # the keys of the noise for the present message

    def watched(key):
        draws.append(key)
        if Coordinator.fate:
            raise Coordinator.fate
        return Stream(key)

    for module in (app, answers):
        monkeypatch.setattr(module, "Stream", watched)

    class Coordinator(RuleBasedStateMachine):
        fate = None

        def __init__(self):
            super().__init__()
            self.root = Path(tempfile.mkdtemp(dir=lab.root))
            self.homes = [
                Home(shutil.copytree(home.folder, self.root / name))
                for name, home in lab.homes.items()
            ]
            self.drawn, self.replies, self.heard = Counter(), defaultdict(set), []
            self.restart()

        @rule()
        def restart(self):
            self.grid = grid_of(self.homes)
            for node, (site, context) in list(self.grid._nodes.items()):
                self.grid._nodes[node] = (self.listening(node - 2, site), context)

        def listening(self, place, site):
            def listened(message, context):
                draws.clear()
                reply = site(message, context)  # whatever returns has left, an error too
                about = (place, messages.unpack_proposal(message.content).hash)
                is_query = about[1] == lab.asked.hash  # its noise is the last step, and cannot fail
                self.drawn[about] += len(draws) * (not (is_query and reply.has_error()))
                if reply.has_content() and {"weights", "sums"} & set(reply.content):
                    arrays = reply.content.array_records.values()
                    self.replies[about].add(b"".join(map(messages.unpack_bytes, arrays)))
                self.heard.append((message.metadata.message_type, message.content))
                seen.update(draws=len(draws), refusals=reply.has_error())
                return reply

            return listened

        def order(self, study, number, value):
            weights = {key: own + value for key, own in initial_weights(study, "f").items()}
            return Round(number=0, weights=weights).order(study, "f", number)

        def attempt(self, fate, work):
            Coordinator.fate = fate
            try:
                with suppress(RoundError, TooFewError):
                    work()
            except Killed:
                self.restart()

        studies, numbers = st.sampled_from(lab.studies), st.sampled_from([1, 1, 2, 4])
        values = st.sampled_from([0, 0, 0.5, 9000, 2.0**24, np.nan])
        fates = st.sampled_from([None, None, None, Killed, ArithmeticError])

        @rule(study=studies, number=numbers, value=values, fate=fates, kind=st.sampled_from(KINDS[:3] + KINDS[1:2] * 6 + KINDS[3:]))  # fmt: skip
        def one_message(self, study, number, value, fate, kind):
            order = self.order(study, number, value)
            content = protocol.pack(protocol.session_of(order), messages.pack_order(order))
            self.attempt(fate, lambda: send(self.grid, kind, content))

        @rule(study=st.sampled_from(lab.studies[2:]), number=numbers, value=values, fate=fates)
        def masked_round(self, study, number, value, fate):
            order = self.order(study, number, value)
            self.attempt(fate, lambda: secure_mean(ClientManager(self.grid, study), order))

        @rule(fate=fates)
        def query(self, fate):
            self.attempt(
                fate, lambda: send(self.grid, messages.SUMS, messages.pack_study(lab.asked))
            )

        @rule(back=st.integers(1, 12), place=st.integers(0, 1))
        def replay(self, back, place):
            for kind, content in self.heard[-back:][:1]:
                self.attempt(
                    None, lambda k=kind, c=content: send(self.grid, k, RecordDict(c), place)
                )

        @rule(what=st.sampled_from(["receipts/*", "answers/*", "audit.*"]))
        def lose(self, what):
            for path in self.homes[0].path.glob(what):
                path.unlink()

        @rule(study=studies)
        def approve_again_and_touch_a_file(self, study):
            Approvals(self.homes[0]).set(study, "approved")
            (self.homes[0].folder / "site.toml").write_text(LABELS)

        @invariant()
        def the_ledger_covers_all_that_left(self):
            spending = [Ledger(home).spending() for home in self.homes]
            for (place, study), count in self.drawn.items():
                own = spending[place].get(study)
                assert len(self.replies[place, study]) <= count <= (own.rounds if own else 0)
                assert not own or own.epsilon <= 1

        def teardown(self):
            shutil.rmtree(self.root)

    run_state_machine_as_test(
        Coordinator, settings=settings(max_examples=10, stateful_step_count=30)
    )
    assert seen["draws"] > 20 and seen["refusals"] > 20
