"""Each quick network against a plain one, in outputs and gradients."""

import sys

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import conv1d, cross_entropy

from benchmarks.plain import PLAIN, PlainCNN3D
from client.learning import linear
from client.learning.device import reproducible
from client.learning.dp.per_example import example_gradients
from client.learning.examples import Examples
from client.learning.training import train_round
from models.networks import kernels, winograd
from models.networks.kernels.time_convolution import convolve
from models.networks.scalp import widened
from models.networks.secnn_lstm import QuickDropout
from models.randomness import seeded
from models.registry import MODELS, build_model
from models.spec import ModelSpec
from models.weights import get_weights, set_weights
from parties import program
from study.global_model import network_of

MONTAGES = [
    ("Cz",),
    ("AF3", "AF4", "T7", "T8", "Pz"),
    tuple("Fp1 Fp2 F7 Fz F8 T7 C3 Cz C4 T8 P7 Pz P8 O1 Oz O2".split()),
]
DEVICES = [
    "cpu",
    pytest.param(
        "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
    ),
]


def pair(channels, n_times, norm, dtype=torch.float64, device="cpu"):
    torch.manual_seed(0)
    spec = ModelSpec(
        name="cnn3d",
        preset="paper",
        norm=norm,
        channels=channels,
        sfreq=128,
        n_times=n_times,
        classes=("a", "b"),
    )
    ours, plain = (model.to(device, dtype) for model in (build_model(spec), PlainCNN3D(spec)))
    with torch.no_grad():
        for parameter in ours.parameters():  # norm layers start as the identity, which hides errors
            parameter += 0.1 * torch.randn_like(parameter) * (parameter.ndim == 1)
    set_weights(plain, get_weights(ours))
    return (
        ours,
        plain,
        torch.randn(7, len(channels), n_times).to(device, dtype),
        (torch.arange(7) % 2).to(device),
    )


def gradients(model, x, y):
    return torch.autograd.grad(cross_entropy(model(x), y), list(model.parameters()))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("norm", ["batch", "group"])
@pytest.mark.parametrize(("channels", "n_times"), list(zip(MONTAGES, (29, 130, 67), strict=True)))
def test_outputs_gradients_and_statistics_are_the_plain_networks(
    monkeypatch, channels, n_times, norm, device
):
    monkeypatch.setattr(winograd, "_CACHED_ROWS", 1)  # several pieces, the last one short
    ours, plain, x, y = pair(channels, n_times, norm, device=device)
    torch.testing.assert_close(gradients(ours, x, y), gradients(plain, x, y))
    torch.testing.assert_close(get_weights(ours), get_weights(plain))
    torch.testing.assert_close(ours.eval()(x), plain.eval()(x))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("channels", MONTAGES)
def test_each_examples_gradient_is_the_plain_networks(monkeypatch, channels, device):
    monkeypatch.setattr(winograd, "_CACHED_ROWS", 1)
    ours, plain, x, y = pair(channels, 130, "group", device=device)
    x[3] = torch.nan  # it must not reach its neighbours
    found = example_gradients(ours, lambda: cross_entropy(ours(x), y, reduction="none"))
    for n in (0, 2, 4, 6):
        torch.testing.assert_close(
            [widened(g[n], p) for g, p in zip(found, ours.parameters(), strict=True)],
            gradients(plain, x[n : n + 1], y[n : n + 1]),
        )


def test_single_precision_loses_little():
    exact, _, x, _ = pair(MONTAGES[2], 400, "batch")
    ours = pair(MONTAGES[2], 400, "batch", torch.float32)[0]
    set_weights(exact, get_weights(ours))
    torch.testing.assert_close(ours(x.float()).double(), exact(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("device", DEVICES)
def test_the_form_for_mixed_precision_agrees_too(device):
    ours, plain, x, y = pair(MONTAGES[1], 67, "group", torch.float32, device)
    with torch.autocast(device, torch.bfloat16):
        found = gradients(ours, x, y)
    flat = [torch.cat([g.flatten() for g in both]) for both in (found, gradients(plain, x, y))]
    assert torch.cosine_similarity(*flat, dim=0) > 0.97


@pytest.fixture
def compiled(monkeypatch):
    """The names of the kernels that were called."""
    if sys.platform != "linux" or not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("the kernels are for Linux and AVX2")
    program("cc")
    library, called = kernels._library(), set()
    assert library, "the kernels do not compile"

    class Watched:
        def __getattr__(self, name):
            called.add(name)
            return getattr(library, name)

    monkeypatch.setattr(kernels, "_library", Watched)
    with reproducible():
        yield called


def twins(name, channels, n_times, norm="batch"):
    """Ours in single precision, and the plain one in double. Neither has dropout."""
    torch.manual_seed(0)
    shape = {"channels": channels, "sfreq": 128, "n_times": n_times, "classes": ("a", "b")}
    spec = ModelSpec(name=name, preset=MODELS[name].presets[0], norm=norm, **shape)
    ours, plain = build_model(spec), PLAIN[name](spec).double()
    with torch.no_grad():
        for parameter in ours.parameters():
            parameter += 0.1 * torch.randn_like(parameter) * (parameter.ndim == 1)
    set_weights(plain, get_weights(ours))
    for layer in (*ours.modules(), *plain.modules()):
        layer.training = not isinstance(layer, nn.Dropout)
    return ours, plain, torch.randn(7, len(channels), n_times), torch.arange(7) % 2


def assert_near(found, expected):
    """Each tensor on its own scale. Some are zero but for rounding."""
    floor = 1e-5 * max(one.abs().max() for one in expected)
    for own, exact in zip(found, expected, strict=True):
        assert (own - exact).abs().max() <= 1e-3 * exact.abs().max() + floor


# 237 samples give the first block two tiles, the last of which is no multiple of four.
@pytest.mark.parametrize(("channels", "n_times"), list(zip(MONTAGES, (29, 237, 67), strict=True)))
@pytest.mark.parametrize("norm", ["batch", "group"])
def test_the_compiled_kernels_train_as_the_plain_network(compiled, norm, channels, n_times):
    ours, plain, x, y = twins("cnn3d", channels, n_times, norm)
    assert_near(gradients(ours, x, y), gradients(plain, x.double(), y))
    assert_near(get_weights(ours).values(), get_weights(plain).values())
    assert len(compiled) == 9


def test_the_compiled_kernels_keep_examples_apart(compiled):
    ours, plain, x, y = twins("cnn3d", MONTAGES[2], 237, "group")
    x[3] = torch.nan
    found = example_gradients(ours, lambda: cross_entropy(ours(x), y, reduction="none"))
    for n in (0, 2, 4, 6):
        own = [widened(g[n], p) for g, p in zip(found, ours.parameters(), strict=True)]
        assert_near(own, gradients(plain, x[n : n + 1].double(), y[n : n + 1]))
    assert {"winograd_backward", "time_correlate"} <= compiled and found[0][3].isnan().any()


def test_both_sizes_of_register_give_the_same_bits(compiled, monkeypatch):
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("needs a processor with AVX-512")
    ours, _, x, y = twins("cnn3d", MONTAGES[2], 237)
    wide, narrow = gradients(ours, x, y), kernels._compiled("AVX2")
    assert narrow and len(compiled) == 9
    monkeypatch.setattr(kernels, "_library", lambda: narrow)
    torch.testing.assert_close(gradients(ours, x, y), wide, rtol=0, atol=0)


@given(st.data())
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_the_compiled_convolution_is_pytorchs_for_any_sizes(compiled, data):
    delays, stride, groups, n_inputs, extra = (data.draw(st.integers(1, most)) for most in (5, 3, 3, 20, 12))  # fmt: skip
    options = {"stride": stride, "padding": data.draw(st.integers(0, 2))}
    torch.manual_seed(0)
    x = torch.randn(2, delays + extra - 1, groups, n_inputs, requires_grad=True)
    kernel = torch.randn(delays, n_inputs, 32, requires_grad=True)
    ours = convolve(x, kernel, **options)
    plain = conv1d(x.permute(0, 2, 3, 1).flatten(0, 1), kernel.permute(2, 1, 0), **options)
    plain, slope = plain.unflatten(0, (2, groups)).permute(0, 3, 1, 2), torch.randn_like(ours)
    assert_near(*([y, *torch.autograd.grad(y, [x, kernel], slope)] for y in (ours, plain)))


@pytest.mark.parametrize("name", ["camnn", "secnn-lstm"])
@pytest.mark.parametrize("n_times", [16, 67, 128])
def test_the_other_two_are_their_plain_networks_too(name, n_times):
    ours, plain, x, y = twins(name, MONTAGES[1], n_times)
    torch.testing.assert_close(ours(x).double(), plain(x := x.double()), atol=1e-4, rtol=0)
    torch.testing.assert_close(gradients(ours.double(), x, y), gradients(plain, x, y))
    torch.testing.assert_close(ours.eval()(x), plain.eval()(x), atol=1e-6, rtol=0)


def test_quick_dropout_drops_its_share_at_random():
    with seeded(0):
        first, second = (QuickDropout(0.1)(torch.ones(99, 63, 1, 61)) for _ in range(2))
    assert first.unique().tolist() == pytest.approx([0, 1 / 0.9])
    by_place = (first == 0).permute(0, 2, 3, 1).flatten()[:-1].view(-1, 4).float().mean(dim=0)
    assert by_place.tolist() == pytest.approx([0.1] * 4, abs=0.004)
    assert ((first == 0) & (second == 0)).float().mean() == pytest.approx(0.01, abs=0.001)


def test_a_compiler_that_fails_is_done_without(monkeypatch):
    monkeypatch.setattr(kernels, "_FLAGS", ("--no-such-option",))
    assert kernels._library.__wrapped__() is None


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("pull", [{}, {"proximal_mu": 0.5}, {"by_person": True}])
def test_a_linear_model_takes_autograds_steps(make_study, monkeypatch, n_classes, pull):
    study = make_study(classes=list("abc"[:n_classes]), training={"batch_size": 16, "decay_every": 4})  # fmt: skip
    rng, ours, plain = np.random.default_rng(0), network_of(study), network_of(study)
    inputs = rng.normal(size=(70, ours.classifier.in_features)).astype("f4")
    people = rng.integers(8, size=70)
    examples = Examples(inputs, people % n_classes, people.astype(str)).take(np.arange(5, 70))

    def trained(model):
        rounds = (train_round(model, None, examples, study.training, round=n, seed=n, **pull) for n in (1, 2))  # fmt: skip
        return [*rounds], get_weights(model)

    assert linear.applies(ours, examples, study.training)
    found = trained(ours)
    monkeypatch.setattr(linear, "applies", lambda *_: False)
    torch.testing.assert_close(found, trained(plain), rtol=1e-4, atol=1e-6)
