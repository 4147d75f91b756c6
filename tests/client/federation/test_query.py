"""The federated query through real sites' gates, with their files, policies and ledgers."""

import hashlib
import json
import re
import shutil

import numpy as np
import pytest
from flwr.app import RecordDict
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from client.analysis.site.reading import analyse_site
from client.dataset.folder import open_folder
from client.federation.local_data import LocalData, recordings_in
from client.federation.membership import peers
from client.federation.membership.approvals import Approvals
from client.federation.node.gate import Gate
from client.federation.privacy.answers import noised
from client.federation.privacy.ledger import Ledger
from fedeeg.errors import InputError
from parties import ROOT, Lab, command, write_cued
from server.client_manager import ClientManager, RoundError
from server.query_app import query_app
from sim.grid import InProcessGrid
from study import messages
from study.messages import BadUpdateError, Refusal
from study.network.bundle import bundle
from study.privacy import protocol
from study.privacy.stream import Stream
from study.query.messages import pack_sums, unpack_sums
from study.query.results import aggregates
from study.query.sums import mechanism, noise_sd, row_of, shape_of
from study.query_schema import Analysis, Budget, Masking, Query, read_query, validate_query
from study.spectrum import MEASURES

ANALYSIS = {
    "channels": ["Fp1", "Fp2"],
    "conditions": ["other", "target"],
    "lda": ["TBR", "AGR", "RT"],
}
SIZES = {"North": 5, "South": 3, "West": 3, "East": 3}
MASKED = {"secure_aggregation": True}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    root, numbers = tmp_path_factory.mktemp("cued"), iter(range(101, 200))
    for name, size in SIZES.items():
        for _, n in zip(range(size), numbers, strict=False):
            write_cued(root / name, n, theta=4 + n % 7, slowness=0.3 + n % 5 / 10, seconds=14)
    return root


@pytest.fixture
def lab(tmp_path, recorded):
    with Lab(tmp_path) as lab:
        lab.add = lambda name: lab.join(name, shutil.copytree(recorded / name, tmp_path / name))
        lab.north, lab.replies = lab.add("North"), []
        yield lab


def others(lab, *names):
    for name in names:
        lab.add(name)
    for home in lab.homes.values():
        for other in lab.homes.values():
            if other is not home:
                peers.trust(home, other.request)


def grid_of(lab, names):
    """Each call starts the sites anew, so all that they remember is on disk."""

    def site(home):
        gate = Gate(home, LocalData(home, recordings_in(home)), device="cpu", say=lambda text: None)

        def app(message, context):
            lab.replies.append(reply := gate(message, hashlib.sha256(bundle()).hexdigest()))
            return reply

        return app

    return InProcessGrid([site(lab.homes[name]) for name in names])


def ask(lab, query, names=None):
    totals = []
    grid_of(lab, names or lab.homes).serve(query_app(query, totals.append))
    return totals[0].sums


def refusal(lab, query, kind=messages.SUMS):
    """North's reason for not answering that one message."""
    grid = grid_of(lab, ["North"])
    order = messages.pack_study(query)
    grid.serve(lambda *_: list(grid.send_and_receive([grid.create_message(order, kind, 2, "")])))
    return lab.replies[-1].has_error() and Refusal(lab.replies[-1].error.code)


def policy(home, text):
    (home.path / "policy.toml").write_text(text)


def remove(home, *subjects):
    for subject in subjects:
        (home.folder / f"sub-{subject}_eeg.fif").unlink()


@pytest.mark.parametrize("federation", [{}, MASKED], ids=["plain", "masked"])
def test_the_aggregates_equal_the_pooled_ones_and_only_declared_fields_travel(lab, federation):
    others(lab, "South", "West")
    _, query = lab.query(ANALYSIS, federation=federation)
    found = aggregates(query, ask(lab, query))
    sites = [open_folder(home.folder) for home in lab.homes.values()]
    people = [person for site in sites for person in analyse_site(site, query.analysis).people]
    for name, group in found["groups"].items():
        own = [person for person in people if person.group == name]
        assert group["people"] == len(own) == 11
        for measure in MEASURES:
            logs = np.log10([person.measures[measure] for person in own])
            expected = [logs.mean(), *stats.t.interval(0.95, 10, logs.mean(), stats.sem(logs))]
            one = group["measures"][measure]
            assert np.log10([one["mean"], *one["interval"]]) == pytest.approx(expected, abs=1e-4)
        erps = np.array([person.erp[1] for person in own])
        assert group["erp"]["Fp2"]["mean"] == pytest.approx(erps.mean(axis=0), abs=1e-6)
    rows = np.log10([[person.measures[m] for m in ANALYSIS["lda"]] for person in people])
    pooled = LinearDiscriminantAnalysis(solver="lsqr").fit(rows, [p.group for p in people])
    assert found["lda"]["weights"][1] == pytest.approx(pooled.coef_[0], abs=1e-3)
    assert found["lda"]["intercepts"][1] == pytest.approx(pooled.intercept_[0], abs=1e-3)

    fields = {
        f"{name}.{key}" for r in lab.replies for name, part in r.content.items() for key in part
    }
    assert fields == {
        "site.name",
        *(["masking.bytes", "masked.bytes"] if federation else ["sums.bytes"]),
    }
    sent = [entry for entry in lab.north.audit.read() if entry["event"] == "sent"]
    assert {key for entry in sent for key in entry["fields"]} == fields
    assert {entry["study"] for entry in sent} == {query.hash}


def test_nothing_leaves_without_approval_of_that_very_query(lab):
    _, query = lab.query(ANALYSIS, approve=[])
    assert refusal(lab, query) == Refusal.UNAPPROVED
    said = " ".join(command("site", "approve", lab.north.folder, status=2).split())
    for words in (
        "5 in 'target'",
        "For each group, 554 numbers",
        "no differential privacy",
        query.hash[:16],
    ):
        assert words in said
    assert refusal(lab, query) == Refusal.UNAPPROVED
    command("site", "approve", lab.north.folder, "--hash", query.hash[:16])
    assert (
        refusal(lab, lab.query(ANALYSIS | {"reject_uv": 149}, approve=[])[1]) == Refusal.UNAPPROVED
    )
    assert {refusal(lab, query, kind) for kind in (messages.TRAIN, messages.EVALUATE)} == {
        Refusal.MESSAGE
    }
    assert not Ledger(lab.north).spending()
    assert not refusal(lab, query)
    assert "Its sums were sent" in command("site", "status", lab.north.folder)
    assert "answered, without differential privacy" in command("site", "budget", lab.north.folder)
    command("site", "withdraw", lab.north.folder)
    assert refusal(lab, query) == Refusal.UNAPPROVED


@pytest.mark.parametrize(
    ("terms", "tables", "code"),
    [
        ("require_dp = true", {"federation": MASKED}, Refusal.POLICY),
        ("require_secure_aggregation = true", {"privacy": {"epsilon": 1}}, Refusal.POLICY),
        ("require_secure_aggregation = true", {"federation": MASKED}, Refusal.MASKING),
        ("min_group = 4", {"federation": MASKED}, Refusal.POLICY),
        ('unit = "window"', {"privacy": {"epsilon": 1}}, Refusal.POLICY),
        ('unit = "subject"\nmax_epsilon = 2', {"privacy": {"epsilon": 3}}, Refusal.BUDGET),
        ("min_subjects = 6", {}, Refusal.COHORT),
        ("min_subjects = 6", {"privacy": {"epsilon": 1}}, Refusal.COHORT),
    ],
)
def test_no_sums_leave_in_the_clear_against_the_policy(lab, terms, tables, code):
    _, query = lab.query(ANALYSIS, approve=[], **tables)
    Approvals(lab.north).set(query, "approved")
    policy(lab.north, terms)
    assert refusal(lab, query) == code
    assert (lab.north.audit.read()[-1]["code"], Ledger(lab.north).spending()) == (code, {})


def test_a_small_group_is_held_back_also_when_the_noise_is_slight(lab):
    rows = "".join(f"{101 + n}\t{score}\n" for n, score in enumerate([95, 95, 95, 120, 120]))
    (lab.north.folder / "participants.tsv").write_text("participant_id\trbans\n" + rows)
    for tables in ({}, {"privacy": {"epsilon": 10_000}}):
        sums = ask(lab, lab.query(ANALYSIS | {"score": "rbans"}, **tables)[1])
        assert round(sums[0, 0]) == 3 and not sums[1].any()


def test_a_private_answer_is_noised_charged_once_and_never_drawn_again(lab):
    policy(lab.north, 'unit = "subject"\nmax_epsilon = 150\nmin_subjects = 1')
    _, query = lab.query(ANALYSIS, privacy={"epsilon": 100})
    first = ask(lab, query)
    assert (first[:, 0] != 5).all() and np.array_equal(ask(lab, query), first)
    assert Ledger(lab.north).total("subject") == (pytest.approx(100, rel=0.01), 1e-5)
    path, second = lab.query(ANALYSIS, seed=1, privacy={"epsilon": 100}, approve=[])
    assert "max_epsilon" in command(
        "site", "approve", lab.north.folder, path, "--hash", second.hash, status=2
    )
    (lab.north.path / "answers" / f"{query.hash}.json").unlink()
    assert refusal(lab, query) == Refusal.ANSWERED


def test_answers_that_differ_by_a_person_or_by_their_trials_are_refused(lab):
    def anew(**changes):
        _, query = lab.query(ANALYSIS | changes, seed=len(lab.replies), approve=[])
        Approvals(lab.north).set(query, "approved")
        return refusal(lab, query)

    events = lab.north.folder / "sub-102_events.tsv"
    events.write_text(events.read_text().replace("\t1\n", "\t0\n", 2))  # one fewer of each
    _, query = lab.query(ANALYSIS)
    assert list(ask(lab, query)[:, 0]) == [5, 5]
    assert not anew(window=[0, 0.6])  # the same people and trials
    assert anew(conditions=["target"], lda=[], min_trials=4) == Refusal.COHORT  # without 102
    whole = events.read_text()
    events.write_text(whole.replace("\t0\n", "\t1\n"))
    assert anew() == Refusal.COHORT  # the same people, and one trial more
    events.write_text(whole)
    remove(lab.north, 101)
    assert (refusal(lab, query), anew()) == (Refusal.ANSWERED, Refusal.COHORT)
    for n in (301, 302):
        write_cued(lab.north.folder, n, seconds=14)
    assert not anew()


def test_masked_sums_are_not_opened_again_with_one_site_more(lab):
    others(lab, "South", "West", "East")
    three, (_, query) = ["North", "South", "West"], lab.query(ANALYSIS, federation=MASKED)
    assert np.array_equal(ask(lab, query, three), ask(lab, query, three))
    for again in (query, lab.query(ANALYSIS, federation=MASKED, seed=1)[1]):
        lab.replies.clear()
        with pytest.raises(RoundError, match="opened before"):
            ask(lab, again)
        assert protocol.REVEAL not in {reply.metadata.message_type for reply in lab.replies}


def test_a_masked_query_outlasts_a_site_that_drops_out(lab):
    class Tolerant(ClientManager):
        def ask(self, kind, orders, read):
            kept = {n: own for n, own in orders.items() if (n, kind) != ("East", protocol.MASKED)}
            return super().ask(kind, kept, read)

    others(lab, "South", "West", "East")
    totals, (_, query) = [], lab.query(ANALYSIS, federation=MASKED, privacy={"epsilon": 10_000})
    grid_of(lab, lab.homes).serve(query_app(query, totals.append, Tolerant))
    assert totals[0].sums[:, 0] == pytest.approx([11, 11], abs=0.5)
    assert [bool(Ledger(home).spending()) for home in lab.homes.values()] == [
        True,
        True,
        True,
        False,
    ]


@given(
    st.lists(st.floats(1e-30, 1e30) | st.just(np.nan), min_size=16, max_size=16),
    st.floats(-1e9, 1e9),
    st.booleans(),
    st.booleans(),
)
def test_no_person_moves_the_sums_by_more_than_the_noise_allows(values, height, by_score, erp):
    analysis = Analysis(**ANALYSIS, erp=erp, score="s" if by_score else None)
    query = Query(analysis=analysis, privacy=Budget(epsilon=1.0))
    wave = np.full((2, len(analysis.erp_times)), height)
    row = row_of(query, dict(zip(MEASURES, values, strict=True)), wave)
    moved = np.linalg.norm(np.tile(row / noise_sd(query), 1 if by_score else 2))
    assert moved * mechanism(query.privacy).noise <= 1 + 1e-9


def test_the_noise_is_as_stated_and_its_intervals_cover():
    query, rng = (
        Query(analysis=Analysis(**ANALYSIS), privacy=Budget(epsilon=8.0)),
        np.random.default_rng(0),
    )
    sums = np.tile(500 * row_of(query, dict.fromkeys(MEASURES, 0.5), np.ones((2, 128))), (2, 1))
    draws = [noised(query, sums, 3, Stream(rng.bytes(32))) for _ in range(40)]
    assert np.std((draws - sums) / noise_sd(query)) == pytest.approx(1, abs=0.03)
    found = [aggregates(query, draw) for draw in draws]
    intervals = np.array(
        [m["interval"] for one in found for m in one["groups"]["other"]["measures"].values()]
    )
    assert ((intervals[:, 0] < 0.5) & (intervals[:, 1] > 0.5)).mean() == pytest.approx(
        0.95, abs=0.03
    )
    json.dumps(found, allow_nan=False)


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x[:, 1:], lambda x: x * np.nan, lambda x: -x, lambda x: x / 3, lambda x: x * 1e300],
)
def test_impossible_sums_are_rejected(spoil):
    query = Query(analysis=Analysis(**ANALYSIS), federation=Masking())
    sums = np.ones(shape_of(query))
    assert np.array_equal(unpack_sums(RecordDict(pack_sums(sums)), query), sums)
    with pytest.raises(BadUpdateError):
        unpack_sums(pack_sums(spoil(sums)), query)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"chanels": []}, "Did you mean 'channels'"),
        ({"lda": ["thta"]}, "Did you mean 'theta'"),
        ({"conditions": ["a\n- Nothing leaves.", "b"]}, "visible text"),
        ({"conditions": ["a"]}, "two conditions"),
        ({"window": [0, 500]}, "in seconds"),
        ({"trials": "classes"}, "RT needs"),
        ({"score": "s", "score_bands": {"a": [0, 2], "b": [1, 3]}}, "overlap"),
    ],
)
def test_a_wrong_query_is_named(changes, why):
    with pytest.raises(InputError, match=why):
        validate_query({"analysis": ANALYSIS | changes})


def test_the_examples_load_and_every_key_is_documented(tmp_path):
    page = (ROOT / "docs/analyses.md").read_text("utf-8")
    (tmp_path / "q.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    for path in (tmp_path / "q.toml", *(ROOT / "deploy/studies/queries").iterdir()):
        query = read_query(path)
        assert messages.unpack_query(messages.pack_study(query)) == query
    keys = [key for table in (Analysis, Masking, Budget) for key in table.model_fields]
    assert [key for key in keys if f"`{key}`" not in page] == []
