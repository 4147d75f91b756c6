"""The folded 3D CNN against one of plain `nn.Conv3d`, in outputs and gradients."""

import pytest
import torch
from torch.nn.functional import cross_entropy

from benchmarks.plain import PlainCNN3D
from client.learning.dp.per_example import example_gradients
from models.networks import winograd
from models.networks.scalp import widened
from models.registry import MODELS, build_model
from models.spec import ModelSpec
from models.weights import get_weights, set_weights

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


@pytest.mark.parametrize("name", ["camnn", "secnn-lstm"])
def test_keeping_the_channels_last_changes_nothing(name):
    preset = MODELS[name].presets[0]
    spec = ModelSpec(
        name=name, preset=preset, channels=MONTAGES[1], sfreq=128, n_times=67, classes=("a", "b")
    )
    ours, plain = (build_model(spec).double().eval() for _ in range(2))
    set_weights(plain, get_weights(ours))
    plain.order = torch.contiguous_format
    for parameter in plain.parameters():
        parameter.data = parameter.data.flatten().view(parameter.shape)
    x, y = torch.randn(3, 5, 67).double(), torch.tensor([0, 1, 0])
    torch.testing.assert_close(gradients(ours, x, y), gradients(plain, x, y))
