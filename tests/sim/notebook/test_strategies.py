"""Each strategy is held to its paper's formula, worked out here from what the sites sent."""

import gc
import inspect
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord
from flwr.server.strategy import FedAvg as OlderFedAvg
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import strategy_utils

from fedeeg import InputError
from models.weights import flattened
from notebooks import Normed, data, loss, run
from server.own_strategy import relay
from server.own_strategy.rules import KNOWN
from study.messages import share_of

SITES, THREE = 7, ["C3", "Cz", "C4"]
PEOPLE = {f"P{n}": f"site-{n % SITES}" for n in range(SITES + 2)}
HOLDOUT = {"folds": None, "test_subjects": ["P7", "P8"]}
WINDOWS = data(len(PEOPLE), THREE)
UNEQUAL = np.arange(len(WINDOWS.labels)) > 3  # so that weighing by size shows
WINDOWS = replace(WINDOWS, signals=WINDOWS.signals[UNEQUAL], labels=WINDOWS.labels[UNEQUAL], subjects=WINDOWS.subjects[UNEQUAL])  # fmt: skip
PATIENTS = replace(WINDOWS, labels=[int(name[1]) % 2 for name in WINDOWS.subjects])


def nearest(sent, count):
    distances = np.sort(((sent[:, None] - sent) ** 2).sum(axis=2))
    return np.argsort(distances[:, 1 : len(sent) - 2].sum(axis=1))[:count]


def mean(r, _):
    return np.average(r["sent"], 0, r["shares"])


def momentum(r, kept):
    kept["v"] = 0.9 * kept.get("v", 0) + mean(r, kept) - r["before"]
    return r["before"] + kept["v"]


def adaptive(beta, second, correction=lambda n: 1):
    def step(r, kept):
        delta = mean(r, kept) - r["before"]
        kept["m"] = beta * kept.get("m", 0) + (1 - beta) * delta
        kept["v"] = second(kept.get("v", 0), delta**2)
        return r["before"] + 0.01 * correction(r["round"] + 1) * kept["m"] / (
            kept["v"] ** 0.5 + 1e-3
        )

    return step


def krum(count, r, _):
    return np.average(r["sent"][best := nearest(r["sent"], count)], 0, r["shares"][best])


def bulyan(r, _):
    chosen = r["sent"][nearest(r["sent"], SITES - 2)]
    closest = np.argsort(abs(chosen - np.median(chosen, 0)), 0)[: SITES - 4]
    return np.take_along_axis(chosen, closest, 0).mean(0)


def fair(r, _):
    gradients, losses = 10 * (r["before"] - r["sent"]), np.array(r["losses"])
    return r["before"] - losses @ gradients / ((gradients**2).sum() + 10 * losses.sum())


def clipped(r, kept, rate=0):
    steps, bound = r["sent"] - r["before"], kept.get("bound", 1e-3)
    norms = np.linalg.norm(steps, axis=1, keepdims=True)
    kept["bound"] = bound * np.exp(-rate * ((norms <= bound).mean() - 0.5))  # Andrew et al., 2021
    return r["before"] + (steps * np.minimum(1, bound / norms)).mean(0)


def around_mean(kind, *arguments, noise=0.0, **more):
    return lambda: kind(flower.FedAvg(), noise, *arguments, **more)


MASKED = {"masking": "masking", "shared noise": "masking"}
NOISED = MASKED | {"patients": "exact figures", "FedBN": "batch norm"}
# How each is made, its formula, and the settings under which it is refused, with the reason.
STRATEGIES = {
    "FedAvg": (flower.FedAvg, mean, {}),
    "FedProx": (partial(flower.FedProx, proximal_mu=5), mean, dict.fromkeys(["privacy", "shared noise"], "proximal term")),
    "FedAvgM": (partial(flower.FedAvgM, server_momentum=0.9), momentum, {}),
    "FedAdam": (partial(flower.FedAdam, eta=0.01), adaptive(0.9, lambda v, d: 0.99 * v + 0.01 * d, lambda n: (1 - 0.99**n) ** 0.5 / (1 - 0.9**n)), {}),
    "FedAdagrad": (partial(flower.FedAdagrad, eta=0.01), adaptive(0, lambda v, d: v + d), {}),
    "FedYogi": (flower.FedYogi, adaptive(0.9, lambda v, d: v - 0.01 * d * np.sign(v - d)), {}),
    "FedMedian": (flower.FedMedian, lambda r, _: np.median(r["sent"], 0), MASKED),
    "FedTrimmedAvg": (flower.FedTrimmedAvg, lambda r, _: np.sort(r["sent"], 0)[1:-1].mean(0), MASKED),
    "Krum": (partial(flower.Krum, num_malicious_nodes=1), partial(krum, 1), MASKED),
    "MultiKrum": (partial(flower.MultiKrum, num_malicious_nodes=1, num_nodes_to_select=3), partial(krum, 3), MASKED),
    "Bulyan": (partial(flower.Bulyan, num_malicious_nodes=1), bulyan, MASKED),
    "QFedAvg": (partial(flower.QFedAvg, 0.1, q=1), fair, MASKED | {"privacy": "each site's loss"}),
    "DifferentialPrivacyServerSideFixedClipping": (around_mean(flower.DifferentialPrivacyServerSideFixedClipping, 1e-3, 3), clipped, NOISED),
    "DifferentialPrivacyServerSideAdaptiveClipping": (around_mean(flower.DifferentialPrivacyServerSideAdaptiveClipping, 3, 1e-3), partial(clipped, rate=0.2), NOISED),
    "DifferentialPrivacyClientSideFixedClipping": (around_mean(flower.DifferentialPrivacyClientSideFixedClipping, 1.0, SITES), None, "sites that clip"),
    "DifferentialPrivacyClientSideAdaptiveClipping": (around_mean(flower.DifferentialPrivacyClientSideAdaptiveClipping, SITES), None, "sites that clip"),
    "FedXgbBagging": (flower.FedXgbBagging, None, "trees"),
    "FedXgbCyclic": (flower.FedXgbCyclic, None, "trees"),
}  # fmt: skip
SETTINGS = {
    "plain": {},
    "privacy": {"privacy": {"epsilon": 8}},
    "masking": {"federation": {"secure_aggregation": True}},
    "shared noise": {"privacy": {"epsilon": 8, "shared_noise": True}},
    "patients": {"given": PATIENTS},
    "FedBN": {"model": Normed, "federation": {"personal": "norm"}},
    "ditto": {"federation": {"personal": "ditto", "average": 2}},
}


def federated(strategy, given=WINDOWS, **tables):
    return run(given, strategy=strategy, **{"sites": PEOPLE, "simulation": HOLDOUT} | tables)


@pytest.fixture
def rounds(monkeypatch):
    """Each round's order, the sites' updates, and the weights that came of them."""
    seen, combine = [], relay.Relay.combine

    def watched(self, order, updates, memory):
        weights, memory = combine(self, order, updates := list(updates), memory)
        seen.append((order, updates, dict(weights)))
        return weights, memory

    monkeypatch.setattr(relay.Relay, "combine", watched)
    monkeypatch.setattr(gc, "collect", lambda: 0)  # Flower's calls of it would take a minute
    return seen


def test_the_table_has_every_strategy_that_flower_ships():
    classes = inspect.getmembers(flower, inspect.isclass)
    shipped = {n for n, kind in classes if issubclass(kind, flower.Strategy) and not inspect.isabstract(kind)}  # fmt: skip
    assert shipped == set(STRATEGIES) == {kind.__name__ for kind in KNOWN}


def test_one_that_a_later_flower_adds_is_refused():
    later = type("FedLater", (flower.FedAvg,), {"__module__": "flwr.serverapp.strategy.later"})
    with pytest.raises(InputError, match="FedLater is not among"):
        federated(later)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", STRATEGIES)
def test_each_does_what_its_name_says_or_is_refused(name, setting, rounds):
    make, formula, refusals = STRATEGIES[name]
    robust = name in ("FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan")
    tables = SETTINGS[setting] | ({} if robust else {"sites": {p: int(p[1]) % 3 for p in PEOPLE}})
    if reason := refusals if formula is None else refusals.get(setting):
        with pytest.raises(InputError, match=reason):
            federated(make, **tables)
        return
    notes = federated(make, **tables).attrs["results"]["notes"]
    assert len(rounds) == 2 and any(name in note for note in notes)
    kept = {}
    for order, updates, after in rounds:
        assert (order.study.federation.strategy == "fedprox") == (name == "FedProx")
        steps = name in ("FedAvgM", "FedAdam", "FedAdagrad", "FedYogi", "QFedAvg")
        averaged = {key for key in after if "running" in key and steps}

        stepped = after.keys() - averaged

        def flat(weights, keys=stepped):
            return flattened({key: weights[key] for key in keys}).double().numpy()

        told = {
            "round": order.round,
            "before": flat(order.weights),
            "sent": np.array([flat(update.weights) for update in updates]),
            "shares": np.array([share_of(update, order.study) for update in updates]),
            "losses": [update.loss for update in updates],
        }
        np.testing.assert_allclose(flat(after), formula(told, kept), atol=3e-6)
        statistics = told | {"sent": [flat(update.weights, averaged) for update in updates]}
        np.testing.assert_allclose(flat(after, averaged), mean(statistics, {}), atol=3e-6)


def test_fedprox_pulls_as_the_built_in_one_does():
    built_in = loss(federated("FedProx", federation={"proximal_mu": 10.0}))
    assert loss(federated(flower.FedProx(proximal_mu=10))) == pytest.approx(built_in, abs=1e-6)
    assert abs(loss(federated(None)) - built_in) > 1e-3


def test_a_sample_of_sites_trains_and_the_seed_decides_it_and_the_noise(rounds):
    noisy = flower.DifferentialPrivacyServerSideFixedClipping(flower.FedAvg(0.5), 3.0, 1.0, 3)
    np.random.seed(1)
    first, drawn = loss(federated(noisy)), np.random.rand()
    assert loss(federated(noisy)) == first and drawn == np.random.RandomState(1).rand()
    _, updates, after = rounds[0]
    noise = flattened(after) - torch.stack([flattened(u.weights) for u in updates]).mean(0)
    assert len(updates) == 3 and noise.std() == pytest.approx(1, rel=0.3)


def test_what_a_strategy_remembers_reaches_no_other_fold():
    one, tables = flower.FedYogi(), {"simulation": {"protocol": "kfold"}, "sites": 2}
    found = {loss(federated(given, **tables)) for given in (flower.FedYogi, one, lambda: one)}
    assert len(found) == 1 and one.m_t is None


def own(configure=lambda arrays, config, grid: None, answer=lambda arrays: (arrays, None)):
    class Mine(flower.FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            configure(arrays, config, grid)
            return super().configure_train(server_round, arrays, config, grid)

        def aggregate_train(self, server_round, replies):
            return answer(super().aggregate_train(server_round, replies)[0])

    return Mine


def changed(change):
    return lambda arrays: (ArrayRecord({k: Array(change(a.numpy())) for k, a in arrays.items()}), None)  # fmt: skip


def test_an_own_strategy_knows_each_site_by_its_node(rounds):
    class Last(flower.Strategy):
        summary = configure_evaluate = aggregate_evaluate = None

        def configure_train(self, server_round, arrays, config, grid):
            self.node = max(grid.get_node_ids())
            return flower.FedAvg(arrayrecord_key="w").configure_train(
                server_round, arrays, config, grid
            )

        def aggregate_train(self, server_round, replies):
            return next(
                r.content["w"] for r in replies if r.metadata.src_node_id == self.node
            ), None

    federated(Last, model=Normed)
    assert all(flattened(after).equal(flattened(sent[-1].weights)) for _, sent, after in rounds)


def test_an_own_step_cannot_make_a_variance_negative(rounds):
    federated(own(answer=changed(np.negative)), model=Normed)
    assert all((after["network.norm.running_var"] > 0).all() for *_, after in rounds)


HALF, FIXED = flower.FedAvg(0.5), flower.DifferentialPrivacyServerSideFixedClipping
REFUSED = [
    (flower.FedProx, {}, "plain FedAvg unless proximal_mu"),
    (flower.FedAvgM, {}, "without server_momentum"),
    (flower.Bulyan, {}, "plain mean unless"),
    (flower.FedTrimmedAvg(beta=0.1), {}, "trim none of 7"),
    (flower.Krum, {"sites": 2}, "needs 3 sites"),
    (flower.Bulyan(num_malicious_nodes=2), {}, "needs 11 sites"),
    (flower.MultiKrum(num_nodes_to_select=7), {}, "would select all"),
    (FIXED(flower.FedAvg(), 1, 1, 100), {}, "7 sites train"),
    (FIXED(flower.FedMedian(), 1, 1, 7), {}, "noise for a plain mean"),
    (FIXED(flower.FedAvg(), 1, 1, 7), {"federation": {"weighting": "size"}}, "weigh the same"),
    (FIXED(flower.FedAvg(), 1, 1, 7), {"federation": {"validation": 0.3}}, "exact figures"),
    (flower.FedAvg(weighted_by_key="accuracy"), {}, "report only"),
    (flower.FedAvg(min_train_nodes=8), {}, "would wait"),
    (flower.FedAvg(0.0), {}, "asked no site"),
    (HALF, {"given": PATIENTS}, "needs all of them"),
    (HALF, {"federation": {"secure_aggregation": True}}, "needs all of them"),
    (flower.FedAvg, {"federation": {"strategy": "median"}}, "Give only one"),
    (flower.FedAvg, {"federation": {"momentum": 0.5}}, "federation.momentum"),
    (flower.FedProx(proximal_mu=1), {"federation": {"proximal_mu": 2}}, "another proximal_mu"),
    (flower.FedAvg, {"given": PATIENTS, "training": {"optimizer": "ridge"}}, "train none"),
    (flower.FedMedian, {"given": PATIENTS, "training": {"optimizer": "adam"}, "federation": {"cross_validation": 2}}, "plain means"),
    (flower.FedAvg, {"simulation": {"arms": ["local"]}}, "Only the federated arm"),
    (flower.QFedAvg, {}, "client_learning_rate"),
    (flower.Strategy, {}, "abstract"),
    (OlderFedAvg, {}, "older interface"),
    (lambda: None, {}, "gives a NoneType"),
    ("krum", {}, "federation.strategy cannot be"),
    (type("Loop", (flower.FedAvg,), {"start": print}), {}, "would never run"),
    (own(), {"federation": {"secure_aggregation": True}}, "only their mean"),
    (own(lambda arrays, config, grid: config.update(lr=0.1)), {}, "'lr', which they do not read"),
    (own(lambda arrays, config, grid: config.update({"proximal-mu": 0.5})), {}, "'proximal_mu': 0.5"),
    (own(lambda arrays, config, grid: arrays.update(changed(np.negative)(arrays)[0])), {}, "arrays that it was given"),
    (own(lambda arrays, config, grid: grid.send_and_receive([])), {}, "only call get_node_ids"),
    (own(answer=lambda arrays: arrays), {}, "must return an ArrayRecord"),
    (own(answer=lambda arrays: arrays["typo"]), {}, r"aggregate_train of Mine failed at line \d+ of test_strategies.py. KeyError"),
    (own(answer=changed(np.ravel)), {}, "in their shapes"),
    (own(answer=changed(lambda a: a * np.nan)), {}, "not finite in round 1"),
]  # fmt: skip


@pytest.mark.parametrize(("strategy", "tables", "reason"), REFUSED, ids=[row[2] for row in REFUSED])
def test_what_would_silently_be_something_else_is_refused(strategy, tables, reason):
    with pytest.raises(InputError, match=reason):
        federated(strategy, **tables)


def test_a_strategy_does_not_wait_for_ever_for_more_sites(monkeypatch):
    monkeypatch.setattr(relay, "_NAP", -1)
    monkeypatch.setattr(strategy_utils, "sleep", lambda seconds: None)
    with pytest.raises(InputError, match="would wait"):
        federated(own(lambda arrays, config, grid: strategy_utils.sample_nodes(grid, 9, 9)))
