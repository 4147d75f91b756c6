"""The real ClientApp and ServerApp, on the in-process Grid."""

import random

import numpy as np
import pytest
import torch

from client.federation.app import Site, answer, client_app
from client.learning.examples import Examples
from models.registry import MODELS, build_model
from models.weights import get_weights, set_weights
from server.app import server_app
from server.client_manager import RoundError
from sim.grid import InProcessGrid
from study import messages
from study.global_model import initial_weights
from study.seeds import derive_seed


@pytest.fixture
def small(make_study):
    def small(name="secnn-lstm", training=(), **federation):
        return make_study(
            model={"name": name},
            signal={"window": 0.25, "step": 0.25},
            training={
                "optimizer": "adam",
                "learning_rate": 1e-3,
                "local_epochs": 1,
                **dict(training),
            },
            federation={"rounds": 1, **federation},
        )

    return small


def site(name, n=16, scale=1.0):
    inputs = np.random.default_rng(derive_seed(name)).normal(0, scale, (n, 8, 32)).astype("f4")
    return Site(name=name, examples=lambda study: Examples(inputs, np.arange(n) % 2))


def federate(study, sites, tamper=lambda replies: replies):
    class Grid(InProcessGrid):
        def pull_messages(self, message_ids):
            replies = list(super().pull_messages(message_ids))
            return tamper(replies) if replies[0].metadata.message_type == "train" else replies

    rounds = []
    grid = Grid([client_app(one) for one in sites])
    grid.serve(server_app(study, fold="f", on_round=rounds.append))
    return rounds[-1].weights


def alone(study, one):
    order = messages.Order(study=study, fold="f", round=1, weights=initial_weights(study, "f"))
    return answer(one, order, one.examples(order.study)).weights


@pytest.mark.parametrize("name", MODELS)
def test_one_site_and_one_round_equal_plain_training(small, name):
    study = small(name, training={"batch_size": 8, "local_epochs": 2, "weight_decay": 0.0})
    examples = site("a").examples(study)
    x, y = torch.tensor(examples.inputs), torch.tensor(examples.labels)
    model = build_model(study.spec)
    set_weights(model, initial_weights(study, "f"))
    optimizer = torch.optim.Adam(model.parameters(), 1e-3, fused=True)
    torch.manual_seed(derive_seed(study.seed, "f", "a", 1))
    for _ in range(2):
        for batch in torch.randperm(16).split(8):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
    torch.testing.assert_close(federate(study, [site("a")]), get_weights(model), rtol=0, atol=0)


@pytest.mark.parametrize("strategy", ["fedavg", "fedprox", "fedadam"])
def test_the_order_of_replies_and_node_ids_change_nothing(small, strategy):
    study = small(strategy=strategy, rounds=2)
    sites = [site("a", 10), site("b", 14), site("c", 22), site("d", 6)]
    first = federate(study, sites)
    torch.manual_seed(5)  # nor does what ran earlier
    shuffled = federate(study, sites[::-1], lambda replies: random.Random(1).sample(replies, 4))
    torch.testing.assert_close(shuffled, first, rtol=0, atol=0)


@pytest.mark.parametrize(("weighting", "share"), [("size", 0.25), ("equal", 0.5)])
def test_parameters_and_norm_statistics_are_the_weighted_mean(small, weighting, share):
    study, sites = small(weighting=weighting), [site("a", 8), site("b", 24, scale=5)]
    a, b = (alone(study, one) for one in sites)
    assert any("running_var" in key for key in a)
    expected = {key: share * a[key] + (1 - share) * b[key] for key in a}
    torch.testing.assert_close(federate(study, sites), expected)


def test_fedadam_steps_the_parameters_and_only_averages_norm_statistics(small):
    sites = [site("a", scale=0.01), site("b", scale=0.01)]
    stepped = federate(small(strategy="fedadam", server_learning_rate=2.0), sites)
    averaged, start = federate(small(), sites), initial_weights(small(), "f")
    for key, value in stepped.items():
        assert value.dtype == torch.float32
        if "running" in key:
            assert torch.equal(value, averaged[key])
    ours, theirs = (
        w["classifier.weight"] - start["classifier.weight"] for w in (stepped, averaged)
    )
    assert torch.cosine_similarity(ours.flatten(), theirs.flatten(), dim=0) > 0.99
    assert ours.norm() > 10 * theirs.norm()


def test_momentum_over_single_steps_is_pytorchs_nesterov(small):
    training = {"optimizer": "sgd", "learning_rate": 0.1, "weight_decay": 0.0}
    study, alone = small("tangent", training, momentum=0.7, rounds=4), site("a")
    model, (x, y) = build_model(study.spec), alone.examples(study).batch(np.arange(16), "cpu")
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.7, nesterov=True)
    for _ in range(4):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    torch.testing.assert_close(federate(study, [alone]), get_weights(model))


def test_fedprox_adds_mu_times_the_drift_to_the_gradient(small):
    def weights(epochs, **federation):
        training = {"optimizer": "sgd", "learning_rate": 0.1, "local_epochs": epochs}
        return federate(small("tangent", training, **federation), [site("a")])["classifier.weight"]

    pulled = weights(2, strategy="fedprox", proximal_mu=3.0)
    torch.testing.assert_close(pulled, weights(2) - 0.1 * 3.0 * weights(1))  # the start is zero


def test_a_site_that_diverges_is_named_and_sends_no_text(small):
    def inspect(replies):
        assert [reply.error.reason for reply in replies if reply.has_error()] == [None]
        return replies

    with pytest.raises(RoundError, match="In round 1, b diverged"):
        federate(small(), [site("a"), site("b", scale=np.inf)], inspect)


@pytest.mark.parametrize(
    ("bias", "message"),
    [(torch.zeros(3), "do not fit"), (torch.full((2,), torch.nan), "not finite")],
)
def test_a_bad_update_is_never_averaged(small, bias, message):
    def spoil(replies):
        weights = messages.unpack_weights(replies[0].content["weights"]) | {"classifier.bias": bias}
        spoilt = messages.Update(weights=weights, n_windows=5, loss=0.5)
        replies[0].content = messages.pack_update(spoilt)
        return replies

    with pytest.raises(RoundError, match=message):
        federate(small(), [site("a"), site("b")], spoil)


def test_a_silent_site_and_a_shared_name_stop_the_run(small):
    with pytest.raises(RoundError, match="a did not reply"):
        federate(small(), [site("a")], lambda replies: [])
    with pytest.raises(RoundError, match="name of its own"):
        federate(small(), [site("a"), site("a")])


@pytest.mark.parametrize("strategy", ["median", "trimmed-mean"])
@pytest.mark.parametrize("n_sites", [3, 4, 5])
def test_a_robust_strategy_shrugs_off_one_wild_site(small, strategy, n_sites):
    def spoil(replies):
        weights = messages.unpack_weights(replies[0].content["weights"])
        wild = {key: value + 1e6 for key, value in weights.items()}
        replies[0].content = messages.pack_update(
            messages.Update(weights=wild, n_windows=10**9, loss=0.1)
        )
        return replies

    study, sites = small("tangent", strategy=strategy), [site(str(n)) for n in range(n_sites)]
    honest = torch.stack([alone(study, one)["classifier.weight"] for one in sites[1:]])
    combined = federate(study, sites, spoil)["classifier.weight"]
    assert (honest.amin(0) <= combined).all() and (combined <= honest.amax(0)).all()
