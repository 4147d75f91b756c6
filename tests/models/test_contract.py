"""What every registered model must do."""

from dataclasses import replace

import pytest
import torch
from opacus.validators import ModuleValidator
from torch.nn.functional import cross_entropy

from client.learning.dp.per_example import example_gradients
from fedeeg.errors import InputError
from models.file import SavedModel, load_model, save_model
from models.networks.scalp import widened
from models.registry import MODELS, build_model
from models.spec import ModelSpec
from models.weights import get_weights, set_weights

INSIGHT = ("AF3", "AF4", "T7", "T8", "Pz")
PRESETS = [(name, preset) for name, model in MODELS.items() for preset in model.presets]


def spec_of(name, **changes):
    preset = MODELS[name].presets[0]
    classes = ("a", "b", "c")
    spec = ModelSpec(
        name=name, preset=preset, channels=INSIGHT, sfreq=64, n_times=64, classes=classes
    )
    return replace(spec, **changes)


def planted(spec, n):
    """Noise, with a rhythm of random phase whose channel and frequency give the class."""
    x, y = torch.randn(n, spec.n_chans, spec.n_times), torch.arange(n) % spec.n_outputs
    cycles = (6 + 5 * y[:, None]) * torch.arange(spec.n_times) / spec.sfreq + torch.rand(n, 1)
    x[torch.arange(n), y] += 3 * torch.sin(2 * torch.pi * cycles)
    return x, y


@torch.no_grad()
def accuracy(model, spec):
    """On new windows."""
    with torch.random.fork_rng(devices=[]):
        x, y = planted(spec, 90)
    return (model.eval()(x).argmax(dim=1) == y).float().mean()


def train(model, spec, steps):
    """Until it makes no mistake: at this rate, Adam can later throw away what it has learned."""
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for step in range(1, steps + 1):
        x, y = planted(spec, 24)
        optimizer.zero_grad()
        cross_entropy(model.train()(x), y).backward()
        optimizer.step()
        if step % 10 == 0 and accuracy(model, spec) == 1:
            break
    return model.eval()


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("norm", ["batch", "group"])
@pytest.mark.parametrize(
    ("channels", "n_times", "n_outputs"),
    [(("EEG",), 178, 5), (INSIGHT, 29, 2), (("t3", "FP1", "AFF5h", "Iz"), 1001, 7)],
)
def test_any_montage_window_and_classes(name, norm, channels, n_times, n_outputs):
    classes = tuple("abcdefg"[:n_outputs])
    spec = spec_of(name, norm=norm, channels=channels, n_times=n_times, classes=classes)
    logits = build_model(spec)(torch.randn(2, len(channels), n_times))
    assert logits.shape == (2, n_outputs)
    assert logits.isfinite().all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n_times", [1, 2, 15, 16, 28])
def test_a_short_window_works_or_is_refused_with_the_reason(name, n_times):
    try:
        model = build_model(spec_of(name, n_times=n_times))
    except InputError as error:
        assert "signal.window" in str(error)
    else:
        assert model(torch.randn(2, 5, n_times)).isfinite().all()


@pytest.mark.parametrize(("name", "preset"), PRESETS)
def test_gradients_reach_every_layer(name, preset):
    spec = spec_of(name, preset=preset, n_times=128)
    model = build_model(spec)
    x, y = planted(spec, 1 if name == "camnn" and preset.startswith("paper") else 4)
    cross_entropy(model(x), y).backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
    # A bias before batch norm has no true gradient, so each layer is judged by its weights.
    dead = [key for key, p in model.named_parameters() if "weight" in key and not p.grad.any()]
    assert dead == []


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("norm", ["batch", "group"])
def test_learns_a_planted_signal(name, norm):
    spec = spec_of(name, norm=norm)
    model = train(build_model(spec), spec, steps=70)
    torch.manual_seed(1)  # other windows than those that ended the training
    assert accuracy(model, spec) > 0.9


@pytest.mark.parametrize("name", MODELS)
def test_saved_model_predicts_the_same(name, tmp_path):
    spec = spec_of(name)
    model = train(build_model(spec), spec, steps=2)
    saved = SavedModel(spec=spec, weights=get_weights(model), preprocessing={"band": [1.0, 30.0]})
    save_model(saved, tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors")
    x, _ = planted(spec, 4)
    assert torch.equal(loaded.build()(x), model(x))
    assert (loaded.spec, loaded.preprocessing) == (spec, {"band": [1.0, 30.0]})
    assert loaded.to_bytes() == saved.to_bytes()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:Full backward hook is firing")
def test_opacus_build_shares_weights_and_gives_true_per_example_gradients(name):
    spec = spec_of(name, norm="group")
    plain, private = train(build_model(spec), spec, steps=1), build_model(spec, opacus=True)
    assert ModuleValidator.validate(private, strict=False) == []
    set_weights(private, get_weights(plain))
    assert get_weights(private).keys() == get_weights(plain).keys()
    for module in private.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0
    x, y = planted(spec, 3)
    torch.testing.assert_close(private(x), plain(x), atol=1e-4, rtol=1e-4)
    found = example_gradients(private, lambda: cross_entropy(private(x), y, reduction="none"))
    plain.zero_grad()
    cross_entropy(plain(x[1:2]), y[1:2]).backward()
    per_example = dict(zip(dict(private.named_parameters()), found, strict=True))
    for key, parameter in plain.named_parameters():
        torch.testing.assert_close(
            widened(per_example[key][1], parameter), parameter.grad, atol=1e-4, rtol=1e-3
        )
