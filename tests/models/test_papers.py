"""The layer shapes in the papers' tables."""

import torch
from torch import nn

from benchmarks.plain import PlainCNN3D
from models.registry import build_model
from models.spec import ModelSpec


def paper(name, channels, n_times, classes="ab"):
    spec = ModelSpec(
        name=name,
        preset="paper",
        channels=channels,
        sfreq=200,
        n_times=n_times,
        classes=tuple(classes),
    )
    return (PlainCNN3D if name == "cnn3d" else build_model)(spec).eval()


def output_shapes(model, x, layers):
    shapes = []
    for layer in layers:
        layer.register_forward_hook(lambda _, __, output: shapes.append(tuple(output.shape[1:])))
    with torch.no_grad():
        model(x)
    return shapes


def test_cnn3d_table_1():
    """On the plain form, which test_fast_paths shows to be the same network."""
    model = paper("cnn3d", ("Fz", "Cz", "Pz"), 400)
    layers = [
        layer for block in model.blocks for layer in (block.transition, *block.branches, block)
    ]
    layers += [model.dense[0], model.dense[1], model.dense[4], model.classifier]
    assert output_shapes(model, torch.zeros(1, 3, 400), layers) == [
        *[(16, 4, 4, 99)] * 3, (32, 4, 4, 99),
        *[(16, 2, 2, 49)] * 3, (32, 2, 2, 49),
        *[(32, 1, 1, 24)] * 3, (64, 1, 1, 24),
        (1536,), (32,), (32,), (2,),
    ]  # fmt: skip
    assert sum(parameter.numel() for parameter in model.parameters()) == 245_650


def test_camnn_table_1():
    model = paper("camnn", ("AF3", "AF4", "Pz"), 7680)
    stem, _, pool, *stages = model.encoder
    assert output_shapes(model, torch.zeros(1, 3, 7680), [stem, pool, *stages]) == [
        (64, 350, 350), (64, 175, 175),
        (64, 175, 175), (128, 88, 88), (256, 44, 44), (512, 22, 22),
    ]  # fmt: skip
    assert [len(stage) for stage in stages] == [3, 4, 6, 3]
    assert model.decoder.hidden_size == 512
    assert [layer.p for layer in model.dense if isinstance(layer, nn.Dropout)] == [0.5, 0.5]


def test_secnn_lstm_has_four_blocks_in_the_papers_order_with_filters_doubling():
    model = paper("secnn-lstm", ("EEG",), 178, classes="ZONFS")
    assert output_shapes(model, torch.zeros(1, 1, 178), [*model.blocks, model.classifier]) == [
        (16, 1, 89), (32, 1, 44), (64, 1, 22), (128, 1, 11), (5,),
    ]  # fmt: skip
    for block in model.blocks:
        assert [type(layer).__name__ for layer in block] == [
            "TimeConv", "BatchNorm2d", "ReLU", "SqueezeExcitation",
            "TimeConv", "BatchNorm2d", "MaxPool2d", "ReLU", "QuickDropout",  # a pool and a ReLU commute
        ]  # fmt: skip
