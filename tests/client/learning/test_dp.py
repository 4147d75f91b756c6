"""The mechanism: its accounting, its noise and its sensitivity."""

import logging
from dataclasses import replace

import dp_accounting
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from client.federation.app import Site, answer
from client.learning.dp import gradients, sgd
from client.learning.dp.examples import training_examples, window_roles
from client.learning.examples import Examples
from client.learning.training import model_with
from fedeeg.errors import InputError
from models.file import load_model
from models.registry import MODELS
from sim.run import prepare, run_study
from sim.studies import load_study
from study import messages
from study.file import to_toml
from study.global_model import initial_weights
from study.privacy import accounting
from study.privacy.accounting import Mechanism
from study.privacy.stream import Stream

SILENT = Mechanism(noise=0, rate=1, steps=1)


@pytest.fixture(scope="module")
def private(make_study):
    def private(unit, name="tangent", rounds=2, **privacy):
        return make_study(
            model={"name": name},
            signal={"window": 0.5, "step": 0.25},
            federation={"rounds": rounds},
            privacy={"unit": unit, "epsilon": 3.0, **privacy},
            format=1,  # whose default is gradient descent
            simulation={"protocol": "holdout"},
        )

    return private


@pytest.fixture(scope="module")
def windows(private):
    """Three people, with sixteen overlapping windows of each class."""
    whole = prepare(private("subject"))[0].windows
    people = np.unique(whole.subjects)[:3]
    return whole.take(
        np.concatenate(
            [
                np.flatnonzero((whole.subjects == s) & (whole.labels == c))[:16]
                for s in people
                for c in (0, 1)
            ]
        )
    )


def start_of(study):
    model = model_with(study, initial_weights(study, "f"), "cpu", opacus=True)
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0
    return model


def summed(study, examples, mechanism=SILENT, key=bytes(32)):
    return sgd.noised_sum(start_of(study), examples, study.privacy, mechanism, Stream(key))


def event_of(noise, rate, steps):
    step = dp_accounting.GaussianDpEvent(noise)
    step = step if rate == 1 else dp_accounting.PoissonSampledDpEvent(rate, step)
    return dp_accounting.SelfComposedDpEvent(step, steps)


@pytest.mark.parametrize(
    ("unit", "rate", "steps"), [("subject", 1.0, 1), ("window", 0.05, 4), ("subject", 0.3, 3)]
)
def test_the_reported_epsilon_is_googles_for_the_steps_that_ran(
    private, tmp_path, monkeypatch, caplog, unit, rate, steps
):
    caplog.set_level(logging.ERROR)
    ran, real = [], sgd.noised_sum
    monkeypatch.setattr(sgd, "noised_sum", lambda *a, **k: ran.append(a[3]) or real(*a, **k))
    study = private(unit, rounds=5, sampling_rate=rate, steps=steps)
    study = study.model_copy(
        update={"simulation": study.simulation.model_copy(update={"arms": ["federated"]})}
    )
    told = run_study(study, tmp_path, jobs=1)["privacy"]
    [mechanism] = set(ran)
    event = event_of(mechanism.noise, mechanism.rate, len(ran) // 2)  # two sites
    exact = dp_accounting.pld.PLDAccountant().compose(event).get_epsilon(told["delta"])
    renyi = (
        dp_accounting.rdp.RdpAccountant(accounting.ORDERS).compose(event).get_epsilon(told["delta"])
    )
    assert told["epsilon"] == pytest.approx(exact if rate == 1 else renyi, rel=3e-3)
    assert exact - 1e-3 <= told["epsilon"] <= 3 < 1.01 * told["epsilon"]
    assert load_model(tmp_path / "model.safetensors").origin == {
        "dataset": "synthetic",
        "synthetic": True,
        "privacy": told,
        "adaptation": study.adaptation.model_dump(),
    }


@settings(max_examples=12)
@given(
    st.floats(0.01, 10_000),
    st.sampled_from([1e-12, 1e-5, 1e-2]),
    st.sampled_from([1.0, 0.01, 0.5]),
    st.integers(1, 500),
)
def test_noise_is_calibrated_to_the_whole_study(private, epsilon, delta, rate, rounds):
    privacy = private("window", epsilon=epsilon, delta=delta, sampling_rate=rate).privacy
    mechanism = accounting.calibrate(privacy, rounds)
    assert mechanism.epsilon(rounds - 1, delta) <= mechanism.epsilon(rounds, delta) <= epsilon
    assert replace(mechanism, noise=0.99 * mechanism.noise).epsilon(rounds, delta) > epsilon


@pytest.mark.parametrize("unit", ["window", "subject"])
@pytest.mark.parametrize("rate", [1, 1e-12], ids=["full", "empty"])
def test_the_noise_has_the_claimed_variance_also_on_an_empty_batch(private, windows, unit, rate):
    study = private(unit, "secnn-lstm", clip=0.7)
    _, examples = training_examples(study, windows)
    signal = summed(study, examples, replace(SILENT, rate=rate))
    assert signal.any() == (rate == 1)
    noise = summed(study, examples, Mechanism(noise=2.5, rate=rate, steps=1)) - signal
    assert noise.std().item() == pytest.approx(2.5 * 0.7, rel=0.01)
    assert stats.kstest(noise.numpy() / (2.5 * 0.7), "norm").pvalue > 1e-3


def test_steps_on_empty_batches_all_run(private, windows, monkeypatch):
    study, sizes, real = private("window", sampling_rate=1e-6, steps=7), [], gradients.window_sum
    monkeypatch.setattr(sgd, "window_sum", lambda *a: sizes.append(len(a[2])) or real(*a))
    order = messages.Order(study=study, fold="f", round=1, weights=initial_weights(study, "f"))
    site = Site(name="a", examples=None, simulated=True)
    update = answer(site, order, training_examples(study, windows)[1])
    assert sizes == [0] * 7
    assert update.weights["classifier.weight"].all()


def test_sampling_is_poisson(private, monkeypatch):
    study, sizes, stream = private("window"), [], Stream(bytes(32))
    monkeypatch.setattr(sgd, "window_sum", lambda *a: sizes.append(len(a[2])) or torch.zeros(1))
    examples = Examples(np.zeros((200, 1)), np.zeros(200))
    for _ in range(2000):
        sgd.noised_sum(
            torch.nn.Identity(), examples, study.privacy, replace(SILENT, rate=0.1), stream
        )
    assert (np.mean(sizes), np.var(sizes)) == pytest.approx((20, 18), rel=0.1)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", ["window", "subject"])
def test_one_unit_moves_the_sum_by_at_most_the_bound(private, windows, name, unit):
    """From the windows on, so that alignment and class balancing are under test too."""
    study = private(unit, name, clip=0.01)
    rows, examples = training_examples(study, windows)
    gone = (
        np.arange(len(windows)) == rows[5]
        if unit == "window"
        else windows.subjects == windows.subjects[0]
    )
    without = summed(study, training_examples(study, windows.take(~gone))[1])
    assert 0.0099 < (summed(study, examples) - without).norm() <= 0.01 * 1.001
    wild = replace(
        windows, signals=np.where(gone[:, None, None], 1e4 * windows.signals[::-1], windows.signals)
    )
    assert (summed(study, training_examples(study, wild)[1]) - without).norm() <= 0.01 * 1.001


@pytest.mark.parametrize("name", MODELS)
def test_the_clipped_sum_is_that_of_plain_gradients_one_by_one(private, windows, name):
    study = private("window", name, clip=1.5)
    examples, model, expected = (
        training_examples(study, windows)[1].take(np.arange(5)),
        start_of(study),
        0,
    )
    for x, y in zip(*examples.batch(np.arange(5), "cpu"), strict=True):
        loss = torch.nn.functional.cross_entropy(model(x[None]), y[None])
        own = torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))])
        expected = expected + own * min(1, 1.5 / own.norm())
    torch.testing.assert_close(summed(study, examples), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("unit", ["window", "subject"])
def test_a_unit_that_is_not_finite_counts_as_absent(private, windows, unit):
    study = private(unit)
    _, examples = training_examples(study, windows)
    spoilt = examples.subjects == examples.subjects[0]
    bad = replace(examples, inputs=np.where(spoilt[:, None], np.float32("nan"), examples.inputs))
    torch.testing.assert_close(summed(study, bad), summed(study, examples.take(~spoilt)))


@pytest.mark.parametrize("unit", ["window", "subject"])
def test_a_large_batch_is_taken_in_pieces(private, windows, unit):
    study, sizes = private(unit, "secnn-lstm", windows=1000), []
    _, examples = training_examples(study, windows)
    many, model = examples.take(np.arange(300) % len(examples.labels)), start_of(study)
    model.classifier.register_forward_hook(lambda module, x, y: sizes.append(len(y)))
    sgd.noised_sum(model, many, study.privacy, SILENT, Stream(bytes(32)))
    assert sum(sizes) == 300 and max(sizes) <= 32


@given(
    st.lists(st.integers(0, 40), min_size=1, max_size=30, unique=True),
    st.integers(1, 8),
    st.integers(0, 50),
)
def test_protected_windows_never_overlap_each_other_or_the_reference(
    private, windows, places, eighths, first
):
    study = private("window")
    study = study.model_copy(
        update={"signal": study.signal.model_copy(update={"step": eighths / 16})}
    )
    starts = first + study.signal.n_step * np.array(sorted(places))
    trained, reference = window_roles(
        study, replace(windows.take(np.zeros(len(starts), int)), starts=starts)
    )
    assert not (trained & reference).any()
    assert (np.diff(starts[trained | reference]) >= study.signal.n_times).all()


def test_a_real_site_draws_noise_that_the_study_does_not_determine(private, windows):
    study = private("subject")
    order = messages.Order(study=study, fold="f", round=1, weights=initial_weights(study, "f"))
    examples = training_examples(study, windows)[1]
    for simulated in (True, False):
        site = Site(name="a", examples=lambda study: examples, simulated=simulated)
        first, second = (answer(site, order, site.examples(study)) for _ in range(2))
        assert (
            torch.equal(first.weights["classifier.bias"], second.weights["classifier.bias"])
            == simulated
        )
        assert list(messages.pack_update(first)) == ["weights"]


@pytest.mark.parametrize("name", ["cnn3d", "camnn", "secnn-lstm"])
def test_a_private_network_loads_like_a_plain_one(private, tmp_path, name):
    study = private("window", name, rounds=1, steps=1, sampling_rate=0.02)
    study = study.model_copy(
        update={"simulation": study.simulation.model_copy(update={"arms": ["federated"]})}
    )
    results = run_study(study, tmp_path, jobs=1)
    assert results["arms"]["federated"]["curves"]["training_loss"] == [None]
    model = load_model(tmp_path / "model.safetensors").build()
    assert not list(model.buffers())
    assert model(torch.zeros(1, 8, 64)).isfinite().all()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"name": "cnn3d", "norm": "batch"}}, "batch norm"),
        ({"federation": {"weighting": "size"}}, "withholds sizes"),
        ({"federation": {"strategy": "median", "secure_aggregation": True}}, "masking hides"),
        ({"privacy": {"epsilon": 0.0}}, "privacy.epsilon"),
        ({"privacy": {"unit": "window"}}, "needs privacy.epsilon"),
        ({"privacy": {"epsilon": 1.0, "unit": "person"}}, "privacy.unit"),
    ],
)
def test_settings_that_would_break_the_guarantee_are_refused(make_study, tables, message):
    with pytest.raises(InputError, match=message):
        make_study(**{"privacy": {"epsilon": 1.0}} | tables)


def test_flags_move_a_written_study_into_and_out_of_privacy(make_study, tmp_path):

    plain, privacy = make_study(model={"name": "camnn"}), {"epsilon": 2.0, "unit": "window"}
    private = make_study(model={"name": "camnn"}, privacy=privacy)
    for before, flags, after in (
        (plain, {"privacy": privacy}, private),
        (private, {"privacy": None}, plain),
    ):
        (tmp_path / "study.toml").write_text(to_toml(before))
        assert load_study(tmp_path / "study.toml", flags) == after
