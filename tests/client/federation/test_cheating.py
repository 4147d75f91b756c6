"""What a coordinator gets from real sites' gates when it does not follow the rules."""

import shutil

import numpy as np
import pytest
import torch

from client.federation.membership.approvals import Approvals
from client.federation.privacy.ledger import Ledger
from cohorts import STUDY, write_clinic, write_person
from gates import grid_of, send, set_policy, trust_each_other
from models.weights import flattened
from parties import Lab, command, write_site
from server.app import server_app
from server.client_manager import ClientManager, RoundError
from server.rounds import Round
from server.secure_aggregation import secure_mean
from study import messages
from study.global_model import initial_weights
from study.messages import EVALUATE, QUERY, TRAIN, Refusal
from study.privacy.accounting import calibrate
from study.secure_aggregation import protocol

STEPS = {"training": {"optimizer": "sgd"}}
PRIVATE = STEPS | {"privacy": {"epsilon": 3.0}}


@pytest.fixture(scope="module")
def files(tmp_path_factory, write_eegmat):
    return sorted(write_eegmat(tmp_path_factory.mktemp("noise"), 12).glob("*.edf"))


@pytest.fixture
def lab(tmp_path, files):
    def add(name, people, seconds=8):
        own = [file for file in files if int(file.name[7:9]) in people]
        home = lab.join(name, write_site(tmp_path / name, name, own, seconds))
        set_policy(home, "held_out = 0.0")
        return home

    with Lab(tmp_path) as lab:
        lab.add, lab.north = add, add("North", range(3))
        yield lab


def order(study, value=None, number=1, fold="f"):
    weights = initial_weights(study, "f")
    if value is not None:
        weights = {key: torch.full_like(own, value) for key, own in weights.items()}
    return messages.pack_order(Round(number=0, weights=weights).order(study, fold, number))


def charged(home, study):
    own = Ledger(home).spending().get(study.hash)
    return own.rounds if own else 0


def summary(home, path, study, status=0):
    said = command("site", "approve", home.folder, path, "--hash", study.hash, status=status)
    return " ".join(said.split())


def test_a_draw_is_charged_although_rounding_gave_the_same_bytes_before(lab):
    privacy = {"epsilon": 3.0, "learning_rate": 1e-9}  # too short a step to change a weight of 1
    _, study = lab.study(**PRIVATE | {"privacy": privacy})
    grid = grid_of([lab.north])
    replies = [send(grid, TRAIN, order(study, 1.0, fold=str(n))) for n in range(5)]
    assert replies[3:] == [Refusal.BUDGET] * 2 and charged(lab.north, study) == 3
    assert len({messages.unpack_bytes(reply["weights"]) for reply in replies[:3]}) == 1


@pytest.mark.parametrize("value", [np.nan, np.inf, 2.0**24])
def test_absurd_weights_are_refused_before_any_training(lab, value, monkeypatch):
    _, study = lab.study(**PRIVATE)
    monkeypatch.setattr("client.learning.dp.sgd.noised_sum", lambda *_, **__: 1 / 0)
    assert send(grid_of([lab.north]), TRAIN, order(study, value)) == Refusal.OVERFLOW
    assert not charged(lab.north, study)


def test_an_order_that_ends_in_an_error_counts_too(lab):
    _, study = lab.study(
        training={"optimizer": "sgd", "learning_rate": 1e4, "weight_decay": 1e4, "local_epochs": 9}
    )
    grid = grid_of([lab.north])
    replies = [send(grid, TRAIN, order(study, 1e11)) for _ in range(4)]
    assert replies == [Refusal.NOT_FINITE] * 3 + [Refusal.BUDGET]


def test_a_plain_study_answers_as_many_orders_as_were_approved(lab):
    path, study = lab.study()
    grid = grid_of([lab.north])
    replies = [send(grid, TRAIN, order(study, n / 100)) for n in range(5)]
    assert replies[3:] == [Refusal.BUDGET] * 2
    again = send(grid_of([lab.north]), TRAIN, order(study, 2 / 100))
    assert messages.unpack_bytes(again["weights"]) == messages.unpack_bytes(replies[2]["weights"])
    assert again["metrics"] == replies[2]["metrics"]
    assert "3 updates" in command("site", "budget", lab.north.folder)
    assert "3 have left already" in summary(lab.north, path, study)
    assert "weights" in send(grid, TRAIN, order(study, 1.0))


@pytest.mark.parametrize(
    ("people", "terms", "trained"), [(3, "", 3), (5, "", 3), (5, "share_scores = false", 5)]
)
def test_validation_obeys_the_policy_and_the_approval_says_who_trains(lab, people, terms, trained):
    home = lab.add("South", range(3, 3 + people))
    set_policy(home, f"held_out = 0.0\n{terms}")
    path, study = lab.study(federation={"validation": 0.4}, approve=[])
    said = summary(home, path, study)
    metrics = send(grid_of([home]), TRAIN, order(study))["metrics"]
    assert f"Here {trained} people would train" in said and metrics["windows"] == 14 * trained
    assert ("validation" in metrics) == ("set aside" in said) == (trained < people)


def test_no_folds_network_trains_on_a_lone_patient(lab):
    home = lab.join("Clinic", write_clinic(lab.root / "clinic", 3, 1))
    set_policy(home, "held_out = 0.0")
    _, study = lab.study(**STUDY | {"model": {"name": "secnn-lstm"}}, approve=["Clinic"])
    sums = messages.unpack_weights(send(grid_of([home]), TRAIN, order(study))["sums"])
    assert sorted(sums["fold_people"].tolist()) == [0, 3]


def test_scores_leave_once_are_listed_and_no_model_is_refused_by_the_data(lab, monkeypatch):
    home = lab.add("South", range(3, 9))
    set_policy(home, "held_out = 0.4")
    first, second = (lab.study(seed=seed)[1] for seed in (0, 1))
    grid = grid_of([home])
    assert send(grid, EVALUATE, order(first))["scores"]["subjects"] == 2
    assert send(grid, EVALUATE, order(first, 1.0)) == Refusal.UNAPPROVED
    assert "scores on held-out people" in command("site", "budget", home.folder)
    monkeypatch.setattr("client.federation.node.comparison.describe_cohort", lambda *_: 1 / 0)
    assert not send(grid, EVALUATE, order(second))["scores"]
    assert Approvals(home).state(second) == "finished"


@pytest.mark.parametrize("name", ["tangent", "secnn-lstm"])
@pytest.mark.parametrize(
    "probe",
    [
        {"classes": ["epilepsy", "stroke"]},
        {"classes": ["tumour", "stroke"]},
        {"signal": {"channels": STUDY["signal"]["channels"], "window": 20.0}},
        {"signal": {"channels": ["O1", "O2"]}},
    ],
    ids=["one fits", "none fits", "too short", "other channels"],
)
def test_a_private_study_is_not_refused_by_whom_it_fits(lab, probe, name):
    home = lab.join("Clinic", write_clinic(lab.root / "clinic", 4, 1))
    set_policy(home, "held_out = 0.0")
    tables = STUDY | probe | {"privacy": {"epsilon": 1.0}, "model": {"name": name}}
    path, study = lab.study(**tables, approve=[])
    said, grid = summary(home, path, study), grid_of([home])
    assert ("Here 1 people" in said) != ("Here 0 people" in said and "WARNING" in said)
    for kind in (QUERY, TRAIN, EVALUATE):
        assert not isinstance(send(grid, kind, order(study)), Refusal)


def test_a_private_study_still_needs_sound_files_and_enough_people(lab):
    _, study = lab.study(**PRIVATE)
    set_policy(lab.north, "min_subjects = 4")
    assert send(grid_of([lab.north]), QUERY, order(study)) == Refusal.DATA
    set_policy(lab.north, "held_out = 0.0")
    shutil.copy(lab.north.folder / "Subject00_1.edf", lab.north.folder / "Subject01_1.edf")
    assert send(grid_of([lab.north]), TRAIN, order(study)) == Refusal.DATA
    assert not charged(lab.north, study)


def test_no_masked_reply_tells_a_sites_size(lab):
    """A weight times the number of windows would overflow at the large site only."""
    homes = [lab.north, lab.add("South", range(3, 6), seconds=3), lab.add("West", range(6, 12))]
    trust_each_other(homes)
    training = {"optimizer": "sgd", "learning_rate": 1e-9, "weight_decay": 0.0}
    _, study = lab.study(training=training, federation={"secure_aggregation": True})
    replies, weights = [], {k: v + 2.0**40 / 3 / 60 for k, v in initial_weights(study, "f").items()}
    app = server_app(study, fold="f", on_round=print, after=Round(number=0, weights=weights))
    with pytest.raises(RoundError):
        grid_of(homes, replies).serve(app)
    masked = [reply for reply in replies if reply.metadata.message_type == protocol.MASKED]
    assert [reply.has_error() for reply in masked] == [False] * 3


def test_one_person_under_two_spellings_of_an_id_stops_the_site(lab):
    folder = lab.root / "clinic"
    for n, name in enumerate(["101", "sub-101", "102", "103"]):
        write_person(folder / f"{name}.edf", n, 0)
    entry = '[[recordings]]\nfile = "*.edf"\nsubject = "{stem}"\nclass = "control"'
    (folder / "site.toml").write_text(entry)
    home = lab.join("Clinic", folder)
    set_policy(home, "held_out = 0.0")
    path, study = lab.study(**STUDY | {"privacy": {"epsilon": 1.0}}, approve=[])
    assert "'101' and 'sub-101' may be one person" in summary(home, path, study, status=2)


def test_whoever_trained_is_not_held_out_under_a_new_spelling(lab):
    home = lab.add("South", range(3, 9))
    send(grid_of([home]), TRAIN, order(lab.study()[1]))
    settings = home.folder / "site.toml"
    settings.write_text(settings.read_text().replace('subject = "Subject0', 'subject = "sub-'))
    set_policy(home, "held_out = 0.5")
    assert "0 would be held out" in summary(home, *lab.study(seed=1))


@pytest.mark.parametrize("rounds", [0, 1])
def test_another_sites_ledger_of_equal_length_is_noticed(lab, rounds):
    south = lab.add("South", range(3, 6))
    for home, epsilon in ((lab.north, 8.0), (south, 0.1)) * rounds:
        _, study = lab.study(**PRIVATE | {"privacy": {"epsilon": epsilon}})
        send(grid_of([home]), TRAIN, order(study))
    command("site", "verify", lab.north.folder)
    for file in south.path.glob("ledger.*"):
        shutil.copy(file, lab.north.path)
    for name in ("verify", "budget", "start"):
        assert "not this site's latest" in command("site", name, lab.north.folder, status=2)


def test_an_old_ledger_is_noticed_although_the_audit_log_was_moved_away(lab):
    _, study = lab.study(**PRIVATE)
    earlier = {file: file.read_bytes() for file in lab.north.path.glob("ledger.*")}
    send(grid_of([lab.north]), TRAIN, order(study))
    for file in lab.north.path.glob("audit.*"):
        file.unlink()
    assert "1 update" in command("site", "budget", lab.north.folder)
    for file, content in earlier.items():
        file.write_bytes(content)
    lab.join("North", lab.north.folder)
    assert "ledger.jsonl" in command("site", "budget", lab.north.folder, status=2)
    assert send(grid_of([lab.north]), TRAIN, order(study, number=2)) == Refusal.STORAGE


@pytest.fixture
def sharing(lab):
    homes = [
        lab.north,
        *(lab.add(name, range(3 * n, 3 * n + 3)) for n, name in enumerate("ABC", 1)),
    ]
    trust_each_other(homes)
    for home in homes:
        set_policy(home, "held_out = 0.0\nhonest_partners = 2")
    return homes


def test_shared_noise_needs_the_policys_consent_and_shows_both_epsilons(lab):
    path, study = lab.study(privacy={"epsilon": 3.0, "shared_noise": True}, approve=[])
    for terms in ("", "honest_partners = 1"):
        set_policy(lab.north, f"held_out = 0.0\n{terms}")
        assert "set honest_partners = 2" in summary(lab.north, path, study, status=2)
    set_policy(lab.north, "held_out = 0.0\nhonest_partners = 2")
    said = summary(lab.north, path, study)
    assert "If none does, epsilon is 5.66" in said and "other sites, it is 6.7" in said
    assert send(grid_of([lab.north]), TRAIN, order(study)) == Refusal.MASKING


def test_the_approval_says_when_the_cohort_is_too_small(lab):
    for epsilon, warned in ((1.0, True), (20.0, False)):
        said = summary(lab.north, *lab.study(format=2, privacy={"epsilon": epsilon}))
        assert ("cohort is too small" in said) == warned


def test_one_order_opened_over_three_sites_and_then_four_does_not_isolate_the_fourth(lab, sharing):
    _, study = lab.study(privacy={"epsilon": 3.0, "shared_noise": True})
    first = Round(number=0, weights=initial_weights(study, "f")).order(study, "f", 1)
    three, four = (
        flattened(secure_mean(ClientManager(grid_of(homes), study), first)[0].sums)
        for homes in (sharing[:3], sharing)
    )
    share = calibrate(study.privacy, 3).alone.noise
    assert (four - three).std() > 0.8 * 7**0.5 * share  # every share is new, so none cancels
    assert [charged(home, study) for home in sharing] == [2, 2, 2, 1]
    assert "If no other site added" in command("site", "budget", lab.north.folder)

    rounds = []  # the study has one draw left at three sites, and still ends with a model

    class Patient(ClientManager):
        def fault(self, name, reason, *, lasting=False):
            pass

    app = server_app(study, fold="f", on_round=rounds.append, client_manager=Patient)
    grid_of(sharing).serve(app)
    assert [len(own.site_losses) for own in rounds] == [4, 0, 0]
    assert rounds[-1].weights["classifier.weight"].any()
