"""Shared noise: its distribution, its sensitivity, its accounting, and the sums that are opened."""

import itertools
import math

import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from client.federation.app import Site, client_app
from client.learning.examples import Examples
from fedeeg.errors import InputError
from models.weights import flattened
from server.client_manager import ClientManager, TooFewError
from server.rounds import Round
from server.secure_aggregation import secure_mean
from sim.grid import InProcessGrid
from sim.run import run_study
from study.global_model import initial_weights
from study.network.identity import new_key, public_pem
from study.privacy.accounting import calibrate, spent
from study.privacy.noise import GRID, discrete_gaussian, on_grid
from study.privacy.stream import Stream
from study.secure_aggregation.protocol import STAGES

SHARED = {"epsilon": 3.0, "shared_noise": True}
PLD = dp_accounting.pld.privacy_loss_distribution


@pytest.mark.parametrize("sd", [0.8, 4.0])
def test_the_draws_are_discrete_gaussian(sd):
    drawn, values = discrete_gaussian(sd, 200_000, Stream(bytes(32))), np.arange(-60, 61)
    chances = np.exp(-(values**2) / (2 * sd**2))
    expected, found = len(drawn) * chances / chances.sum(), (drawn[:, None] == values).sum(axis=0)
    assert found.sum() == len(drawn)
    common = expected > 5
    assert stats.chisquare(found[common], expected[common], sum_check=False).pvalue > 1e-3


@given(st.integers(1, 100_000), st.integers(0, 99), st.booleans())
def test_rounding_is_counted_in_the_sensitivity(size, seed, worst):
    rng = np.random.default_rng(seed)
    scale = GRID - 1 - math.sqrt(size)
    others = np.full(size, 0.499 / scale) if worst else rng.normal(0, 3, size)
    person = np.ones(size) if worst else rng.normal(0, 1, size)
    moved = on_grid(others + person / np.linalg.norm(person)) - on_grid(others)
    assert GRID - 2 * math.sqrt(size) - 2 < np.linalg.norm(moved) <= GRID


@pytest.mark.parametrize(("epsilon", "rounds"), [(1.0, 1), (3.0, 3), (8.0, 10)])
def test_both_epsilons_are_googles_for_a_discrete_gaussian(make_study, epsilon, rounds):
    study = make_study(
        privacy=SHARED | {"epsilon": epsilon},
        federation={"rounds": rounds},
        simulation={"sites": 4},
    )
    told, grid = spent(study, rounds), 200  # a coarser grid than ours, which is quick to account
    assert (told["honest_sites"], told["epsilon"]) == (3, pytest.approx(epsilon, rel=2e-3))
    for key, sites in (("epsilon", 3), ("epsilon_alone", 1)):
        sd = grid * told["noise_multiplier"] * math.sqrt(sites / 3)
        loss = PLD.from_discrete_gaussian_mechanism(sd, sensitivity=grid).self_compose(rounds)
        assert told[key] == pytest.approx(loss.get_epsilon_for_delta(told["delta"]), rel=2e-3)


@pytest.mark.parametrize("name", ["tangent", "secnn-lstm"])
def test_an_opened_sum_has_the_claimed_noise_with_every_tolerated_dropout(make_study, name):
    """The sites hold nobody, so the sum is the noise."""
    study = make_study(
        model={"name": name}, privacy=SHARED, level="subject", simulation={"sites": 5}
    )
    keys, claimed = {n: new_key() for n in "abcde"}, calibrate(study.privacy, 2).noise
    nobody = Examples(np.empty((0, 1, 1)), np.empty(0, int), np.empty(0, str))
    trusted = [public_pem(key) for key in keys.values()]
    sites = (Site(name=n, examples=lambda _: nobody, key=key, peers=lambda: trusted, simulated=True) for n, key in keys.items())  # fmt: skip
    grid = InProcessGrid(list(map(client_app, sites)))
    grid.serve(lambda *_: None)
    order = Round(number=0, weights=initial_weights(study, "f")).order(study, "f", 1)

    class Losing(ClientManager):
        def ask(self, kind, orders, read):
            kept = {n: own for n, own in orders.items() if kind != stage or n not in lost}
            return super().ask(kind, kept, read)

    stages = STAGES if name == "tangent" else STAGES[2:3]
    for stage, lost in itertools.product(stages, ["", "b", "ad", "abc"]):
        if len(lost) > 2:
            with pytest.raises(TooFewError):
                secure_mean(Losing(grid, study), order)
            continue
        total, names = secure_mean(Losing(grid, study), order)
        noise = flattened(total.sums).numpy()
        assert len(names) == 5 - len(lost) * (stage in STAGES[:3]) and not (noise * GRID % 1).any()
        assert noise.var() == pytest.approx(
            claimed**2 * len(names) / 3, rel=4 * (2 / noise.size) ** 0.5
        )


def test_gradient_descent_with_shared_noise_ends_where_one_trusted_place_does(make_study, tmp_path):
    privacy = SHARED | {"epsilon": 10_000.0, "unit": "window"}
    study = make_study(privacy=privacy, simulation={"arms": ["federated", "pooled"], "folds": 2})
    results = run_study(study, tmp_path, jobs=1)
    federated, pooled = (own["balanced_accuracy"] for own in results["arms"].values())
    assert federated == pytest.approx(pooled, abs=0.01) and federated > 0.6
    assert results["privacy"]["epsilon_alone"] > 1.9 * results["privacy"]["epsilon"]


@pytest.mark.parametrize(
    ("tables", "why"),
    [
        ({"federation": {"secure_aggregation": False}}, "needs federation.secure_aggregation"),
        ({"privacy": SHARED | {"honest_sites": 4}, "federation": {"min_group": 3}}, "more than"),
        ({"privacy": SHARED | {"sampling_rate": 0.5}}, "sampling_rate of 1"),
        ({"privacy": {"epsilon": 3.0, "honest_sites": 3}}, "need each other"),
    ],
)
def test_shared_noise_that_would_not_hold_is_refused(make_study, tables, why):
    with pytest.raises(InputError, match=why):
        make_study(**{"privacy": SHARED} | tables)
