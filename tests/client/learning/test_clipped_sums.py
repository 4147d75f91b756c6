"""The private linear model: its bound, its noise, what it learns, and when it is the default."""

from dataclasses import replace

import numpy as np
import pytest
import tomli_w
import torch
from hypothesis import given
from hypothesis import strategies as st

from client.learning.dp.clipped_sums import clipped_sums, noised_sums
from client.learning.examples import Examples
from fedeeg import Data, evaluate
from models.weights import flattened
from recordings import INSIGHT
from server.rounds import Round
from sim.studies import load_study
from study.defaults import merge, read_study, resolve
from study.file import to_toml
from study.global_model import initial_weights
from study.privacy.accounting import calibrate
from study.privacy.stream import Stream

STUDY = {"classes": ["a", "b", "c"], "signal": {"channels": INSIGHT}, "privacy": {"epsilon": 3.0}}
KINDS = {"task": {}, "unaligned": {"signal": {"alignment": "none"}}, "people": {"level": "subject"}}


def order_and_people(kind, seed, number=1, scale=1.0):
    study, rng = resolve(merge(STUDY, KINDS[kind])), np.random.default_rng(seed)
    start = Round(number=0, weights=initial_weights(study, "f"))
    order = start.order(study, "f", min(number, study.federation.rounds))
    state = {k: torch.tensor(rng.normal(0, scale, v.shape)) for k, v in order.state.items()}
    subjects, size = np.arange(60) // 12, start.weights["classifier.weight"].shape[1]
    labels = subjects % 3 if kind == "people" else rng.integers(0, 3, 60)
    inputs = rng.normal(0, 1, (60, size)).astype(np.float32)
    return replace(order, state=state), Examples(inputs, labels, subjects)


@given(
    st.sampled_from(list(KINDS)),
    st.integers(0, 99),
    st.integers(1, 2),
    st.sampled_from([0, 1, 1e11]),
    st.sampled_from([0, 1, 1e30, np.nan]),
)
def test_no_state_and_no_signal_lets_one_person_move_the_sum_by_more_than_1(
    kind, seed, number, scale, wild
):
    order, people = order_and_people(kind, seed, number, scale)
    people.inputs[people.subjects == 0] *= wild
    whole, without = (
        flattened(clipped_sums(order, own)) for own in (people, people.take(people.subjects > 0))
    )
    assert (whole - without).norm() <= 1 + 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_every_number_that_leaves_has_the_claimed_noise(kind):
    order, people = order_and_people(kind, 0)
    draws = [noised_sums(order, people, Stream(bytes([key] * 32))) for key in range(100)]
    noise = torch.stack(list(map(flattened, draws))) - flattened(clipped_sums(order, people))
    claimed = calibrate(order.study.privacy, order.study.federation.rounds).noise
    assert noise.std() == pytest.approx(claimed, rel=0.03)
    assert noise.std(dim=0).min() > 0.7 * claimed


@pytest.mark.parametrize("alignment", ["euclidean", "none"])
def test_it_learns_three_classes_within_people(alignment):
    rng, labels = np.random.default_rng(0), np.arange(24 * 18) % 3
    signals = rng.normal(0, 10, (len(labels), 5, 256))
    signals[np.arange(len(labels)), labels] *= 2
    frame = evaluate(
        Data(signals, labels.astype(str), np.arange(len(labels)) // 18, INSIGHT, 128),
        model="tangent",
        signal={"alignment": alignment},
        privacy={"epsilon": 8.0, "shared_noise": True},
        simulation={"arms": ["federated", "local"], "folds": 2},
    )
    assert frame.groupby("arm")["balanced_accuracy"].mean().min() > 0.85


@pytest.mark.parametrize(
    ("stated", "optimizer"),
    [
        ({}, "sgd"),
        ({"format": 1}, "sgd"),
        ({"format": 2}, "clipped-sums"),
        ({"format": 2, "privacy": {"unit": "window"}}, "sgd"),
        ({"format": 2, "privacy": {"clip": 0.5}}, "sgd"),
        ({"privacy": {"shared_noise": True}}, "clipped-sums"),
    ],
)
def test_a_stored_private_study_keeps_its_method(tmp_path, stated, optimizer):
    path, simulated = tmp_path / "study.toml", {"simulation": {"dataset": "synthetic"}}
    path.write_text(tomli_w.dumps(merge(STUDY, stated)))
    studies = [read_study(path), load_study(path, simulated)]
    path.write_text(to_toml(studies[1]))
    assert load_study(path) == studies[1]
    studies.append(load_study(path, {"federation": {"secure_aggregation": True}}))
    assert {study.training.optimizer for study in studies} == {optimizer}


def test_options_move_a_written_study_between_no_own_and_shared_noise(tmp_path):
    path, base = tmp_path / "study.toml", {"simulation": {"dataset": "synthetic", "sites": 8}}
    flags = [{"privacy": None}] + [
        {"privacy": {"epsilon": 3.0, "shared_noise": shared}} for shared in (False, True)
    ]
    studies = [load_study(None, merge(base, own)) for own in flags]
    assert (studies[2].privacy.honest_sites, studies[2].federation.min_group) == (5, 5)
    for study in studies:
        path.write_text(to_toml(study))
        moved = [load_study(path, own) for own in flags]
        assert [own.model_copy(update={"format": 1}) for own in moved] == [
            own.model_copy(update={"format": 1}) for own in studies
        ]
