"""The 3D CNN's other grids and its baselines, against their plain forms."""

import pytest
import torch
from torch.nn.functional import cross_entropy

from benchmarks.plain import PlainCNN3D
from client.learning.dp.per_example import example_gradients
from models.montage import grid_cells
from models.networks.cnn3d import PRESETS
from models.networks.scalp import widened
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import get_weights, set_weights

CHANNELS = tuple("Fp1 Fp2 F7 Fz F8 T7 C3 Cz C4 T8 P7 Pz P8 O1 Oz O2".split())
LABELS = torch.tensor([0, 1, 0])


def spec_of(name, preset="paper", norm="batch", channels=CHANNELS, n_times=90):
    shape = {"channels": channels, "sfreq": 128, "n_times": n_times, "classes": ("a", "b")}
    return ModelSpec(name=name, preset=preset, norm=norm, **shape)


def gradients(model, logits, labels=LABELS):
    return torch.autograd.grad(cross_entropy(logits, labels), list(model.parameters()))


@pytest.mark.parametrize("name", ["shallownet", "deepnet", "eegnet"])
def test_the_quick_order_of_the_first_filters_changes_nothing(name):
    quick, plain = (build_model(spec_of(name), opacus=o).double().eval() for o in (False, True))
    set_weights(plain, get_weights(quick))
    x = torch.randn(3, len(CHANNELS), 90).double()
    torch.testing.assert_close(gradients(quick, quick(x)), gradients(plain, plain(x)))


@pytest.mark.parametrize("norm", ["batch", "group"])
@pytest.mark.parametrize(("preset", "side"), [("6x7", 9), ("8x7", 9), ("10x11", 11)])
def test_each_grid_is_the_plain_network_on_a_padded_square(preset, side, norm):
    spec = spec_of("cnn3d", preset, norm, n_times=45)
    ours, plain = build_model(spec).double(), PlainCNN3D(spec).double()
    set_weights(plain, get_weights(ours))
    x, scalp = (
        torch.randn(3, len(CHANNELS), 45).double(),
        torch.zeros(3, 1, side, side, 45).double(),
    )
    rows, columns = zip(*grid_cells(CHANNELS, *PRESETS[preset]), strict=True)
    scalp[:, 0, rows, columns] = x
    logits = plain.classifier(plain.dense(plain.blocks(scalp)))
    torch.testing.assert_close(gradients(ours, ours(x)), gradients(plain, logits))


def test_the_largest_grid_gives_true_per_example_gradients():
    model = build_model(spec_of("cnn3d", "10x11", "group", n_times=45), opacus=True).double()
    x = torch.randn(3, len(CHANNELS), 45).double()
    found = example_gradients(model, lambda: cross_entropy(model(x), LABELS, reduction="none"))
    torch.testing.assert_close(
        [widened(own[1], p) for own, p in zip(found, model.parameters(), strict=True)],
        gradients(model, model(x[1:2]), LABELS[1:2]),
    )
