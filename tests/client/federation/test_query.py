"""The federated query through real sites' gates, with their files, policies and ledgers."""

import itertools
import json
import re
import shutil

import mne
import numpy as np
import pytest
from flwr.app import RecordDict
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from client.analysis.site.reading import analyse_site
from client.dataset.folder import open_folder
from client.federation.membership.approvals import Approvals
from client.federation.privacy.answers import noised
from client.federation.privacy.differencing import splits_finely
from client.federation.privacy.ledger import Ledger
from fedeeg.errors import InputError
from gates import grid_of, send, set_policy, trust_each_other
from parties import ROOT, Lab, command, write_cued
from server.client_manager import ClientManager, RoundError
from server.query_app import query_app
from study import messages
from study.messages import BadUpdateError, Refusal
from study.privacy.stream import Stream
from study.query.messages import pack_sums, unpack_sums
from study.query.results import aggregates
from study.query.sums import mechanism, noise_sd, row_of, shape_of
from study.query_schema import Analysis, Budget, Masking, Query, read_query, validate_query
from study.secure_aggregation import protocol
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
    trust_each_other(lab.homes.values())


def ask(lab, query, names=None):
    totals = []
    grid_of([lab.homes[name] for name in names or lab.homes], lab.replies).serve(
        query_app(query, totals.append)
    )
    return totals[0].sums


def refusal(lab, query, kind=messages.SUMS):
    """North's reason for not answering that one message."""
    reply = send(grid_of([lab.north]), kind, messages.pack_study(query))
    return isinstance(reply, Refusal) and reply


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
    set_policy(lab.north, terms)
    assert refusal(lab, query) == code
    assert (lab.north.audit.read()[-1]["code"], Ledger(lab.north).spending()) == (code, {})


def test_a_small_group_is_held_back_also_when_the_noise_is_slight(lab):
    give_scores(lab.north, [95, 95, 95, 120, 120])
    for tables in ({}, {"privacy": {"epsilon": 10_000}}):
        sums = ask(lab, lab.query(ANALYSIS | {"score": "rbans"}, **tables)[1])
        assert round(sums[0, 0]) == 3 and not sums[1].any()


def test_a_private_answer_is_noised_charged_once_and_never_drawn_again(lab):
    set_policy(lab.north, 'unit = "subject"\nmax_epsilon = 150\nmin_subjects = 1')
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


def anew(lab, **changes):
    """North's refusal of a new query that it approved, if any."""
    tables = {"privacy": changes.pop("privacy")} if "privacy" in changes else {}
    seed = len(list(lab.root.glob("query-*")))
    _, query = lab.query(ANALYSIS | changes, seed=seed, approve=[], **tables)
    Approvals(lab.north).set(query, "approved")
    return refusal(lab, query)


def give_scores(home, scores):
    rows = "".join(f"{101 + n}\t{score}\n" for n, score in enumerate(scores))
    (home.folder / "participants.tsv").write_text("participant_id\trbans\n" + rows)


def in_stretches(home, short):
    """Labels the recordings by time, so that a query cuts its own trials. One has fewer."""
    entry = '[[recordings]]\nfile = "{}"\nranges = [{{ start = 2, end = {}, class = "rest" }}]\n'
    files = sorted(file.name for file in home.folder.glob("*.fif"))
    text = "".join(entry.format(name, 10 if str(short) in name else 12) for name in files)
    (home.folder / "site.toml").write_text(text)


CUT = {"trials": "classes", "conditions": ["rest"], "lda": [], "measures": ["theta", "beta"]}


def test_answers_that_differ_by_a_person_or_by_their_trials_are_refused(lab):
    events = lab.north.folder / "sub-102_events.tsv"
    events.write_text(events.read_text().replace("\t1\n", "\t0\n", 2))  # one fewer of each
    _, query = lab.query(ANALYSIS)
    assert list(ask(lab, query)[:, 0]) == [5, 5]
    assert not anew(lab, window=[0, 0.6])  # the same people and trials
    assert anew(lab, conditions=["target"], lda=[], min_trials=4) == Refusal.COHORT  # without 102
    whole = events.read_text()
    events.write_text(whole.replace("\t0\n", "\t1\n"))
    assert anew(lab) == anew(lab, window=[0, 1]) == Refusal.COHORT  # one trial more
    events.write_text(whole)
    for n in (301, 302, 303):
        assert anew(lab) == (n > 301 and Refusal.COHORT)
        write_cued(lab.north.folder, n, seconds=14)
    assert (refusal(lab, query), anew(lab)) == (Refusal.ANSWERED, False)
    remove(lab.north, 101)
    assert anew(lab) == Refusal.COHORT


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (2, 3)])
def test_two_bands_and_their_union_do_not_leave_one_person(lab, order):
    for n in (106, 107):
        write_cued(lab.north.folder, n, seconds=14)
    give_scores(lab.north, range(7))
    bands = [{"a": [0, 3]}, {"a": [4, 7]}, {"a": [0, 7]}, {"a": [0, 3], "b": [4, 7]}]
    found = [anew(lab, score="rbans", lda=[], score_bands=bands[n]) for n in order]
    answers = [json.loads(path.read_text()) for path in lab.north.path.glob("answers/*")]
    assert not any(found[:-1])
    assert sum(row[0] > 0 for answer in answers for row in answer["sums"]) == 2


@pytest.mark.parametrize("window", [[1, 3], [0.5, 2.5], [0, 1.999]])
def test_the_same_samples_under_another_name_do_not_leave_one_person(lab, window):
    in_stretches(lab.north, short=103)
    assert not anew(lab, **CUT, window=[0, 2])
    assert anew(lab, **CUT, window=window, min_trials=5) == Refusal.COHORT
    assert not anew(lab, **CUT, window=window)


@pytest.mark.parametrize("shift", [1, 400], ids=["each other's ids", "new ids"])
def test_people_are_known_by_their_signal(lab, shift):
    assert not anew(lab)
    for n in range(105, 100, -1):
        for file in list(lab.north.folder.glob(f"sub-{n}_*")):
            file.rename(file.with_name(file.name.replace(str(n), str(n + shift))))
    (lab.north.folder / "site.toml").write_text(f'ignore = ["sub-{103 + shift}_*"]')
    assert anew(lab, window=[0, 1]) == Refusal.COHORT
    (lab.north.folder / "site.toml").write_text("format = 1")
    assert not anew(lab)


def test_without_its_earlier_answers_a_site_gives_no_exact_ones(lab):
    assert not anew(lab)
    shutil.rmtree(lab.north.path / "answers")
    remove(lab.north, 101)
    assert anew(lab) == Refusal.STORAGE
    assert not anew(lab, privacy={"epsilon": 1})


def test_a_private_query_is_answered_whoever_fits_it(lab):
    give_scores(lab.north, [90, 91, 92, 93, 107])
    raw = mne.io.read_raw(file := lab.north.folder / "sub-105_eeg.fif", preload=True, verbose=False)
    raw.rename_channels({"Fp2": "Cz"}).save(file, overwrite=True, verbose=False)
    told = set()
    for low in (89, 92, 200):
        bands = {"score": "rbans", "lda": [], "score_bands": {"a": [low, 300]}}
        path, query = lab.query(ANALYSIS | bands, privacy={"epsilon": 1}, approve=[])
        said = command("site", "approve", lab.north.folder, path, "--hash", query.hash)
        told.add(re.search(r"- [^-]*fit it.*", said)[0])
        assert "WARNING" in said and not refusal(lab, query)
    assert len(told) == 1 and Ledger(lab.north).total("subject")[0] == pytest.approx(3, rel=0.01)


@given(st.lists(st.frozensets(st.integers(0, 7), min_size=1), max_size=8), st.integers(2, 3))
def test_no_combination_of_answered_sets_holds_fewer_than_the_least(asked, least):
    answered = []
    for people in asked:
        answered += [people] * (not splits_finely(people, answered, least))
    matrix = np.array([[n in people for n in range(8)] for people in [set(), *answered]], float)
    for few in itertools.combinations(range(8), least - 1):
        rank = np.linalg.matrix_rank
        assert rank(np.delete(matrix, few, axis=1)) == rank(matrix)


@pytest.mark.parametrize("changes", [None, {}, {"window": [1, 3]}], ids=["same", "new", "shifted"])
def test_masked_sums_are_not_opened_again_with_one_site_more(lab, changes):
    others(lab, "South", "West", "East")
    for home in lab.homes.values():
        in_stretches(home, short=None)
    analysis, three = ANALYSIS | CUT | {"window": [0, 2]}, ["North", "South", "West"]
    _, query = lab.query(analysis, federation=MASKED)
    assert np.array_equal(ask(lab, query, three), ask(lab, query, three))
    if changes is not None:
        _, query = lab.query(analysis | changes, federation=MASKED, seed=1)
    lab.replies.clear()
    with pytest.raises(RoundError, match="opened before"):
        ask(lab, query)
    assert protocol.REVEAL not in {reply.metadata.message_type for reply in lab.replies}
    assert ask(lab, query, three)[0, 0] == 11


def test_a_masked_query_outlasts_a_site_that_drops_out(lab):
    class Tolerant(ClientManager):
        def ask(self, kind, orders, read):
            kept = {n: own for n, own in orders.items() if (n, kind) != ("East", protocol.MASKED)}
            return super().ask(kind, kept, read)

    others(lab, "South", "West", "East")
    totals, (_, query) = [], lab.query(ANALYSIS, federation=MASKED, privacy={"epsilon": 10_000})
    grid_of(lab.homes.values()).serve(query_app(query, totals.append, Tolerant))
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


def test_the_examples_load(tmp_path):
    page = (ROOT / "docs/guides/analyses.md").read_text("utf-8")
    (tmp_path / "q.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    for path in (tmp_path / "q.toml", *(ROOT / "deploy/studies/queries").iterdir()):
        query = read_query(path)
        assert messages.unpack_query(messages.pack_study(query)) == query
