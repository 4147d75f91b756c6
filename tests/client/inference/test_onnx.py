import importlib.util
import json
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from client.inference.export import conversion, graph
from client.inference.model import open_model
from client.learning.alignment import aligned_inputs, whitener
from client.learning.training import predict
from fedeeg.errors import InputError
from models import spd
from models.file import SavedModel, load_model, save_model
from models.registry import MODELS, build_model
from models.spec import ModelSpec
from models.weights import get_weights
from parties import command
from study.schema import SIGNAL_DEFAULTS
from study.seeds import seeded

SIGNALS = np.random.default_rng(0).normal(0, 1, (9, 5, 256)).cumsum(axis=2).astype(np.float32)


def logm(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.log(values) @ vectors.T


def untrained(name, alignment="euclidean", preset=None, norm="batch"):
    channels = ("F3", "F4", "Pz", "O1", "O2")
    preset = preset or MODELS[name].presets[0]
    spec = ModelSpec(name=name, preset=preset, norm=norm, channels=channels, sfreq=128, n_times=256, classes=("a", "b"))  # fmt: skip
    with seeded(0):
        weights = {k: v + 0.01 * torch.rand_like(v) for k, v in get_weights(build_model(spec)).items()}  # fmt: skip
    signal = SIGNAL_DEFAULTS | {"channels": list(channels), "alignment": alignment}
    return SavedModel(spec=spec, weights=weights, preprocessing=signal)


def test_tangent_runs_in_onnxruntime_from_its_description_alone(model, tmp_path):
    command("site", "export", model, "--out", tmp_path)
    told = json.loads((tmp_path / "preprocessing.json").read_text("utf-8"))["inputs"]["whitener"]
    t, centred = np.arange(256), SIGNALS - SIGNALS.mean(axis=2, keepdims=True, dtype=float)
    taper = np.sin(np.minimum(1, 8 * np.minimum(t + 0.5, 255.5 - t) / 256) * np.pi / 2) ** 2
    spectra, own = np.fft.rfft(centred * taper) / 256, []
    for first, last in told["first_and_last_bins"]:
        bands = [2 * (f @ f.conj().T).real for f in spectra[..., first : last + 1]]
        own.append(expm(-0.5 * np.mean([logm(0.95 * c + 0.01 * c.trace() * np.eye(5)) for c in bands], 0)))  # fmt: skip
    content, network = (tmp_path / "model.onnx").read_bytes(), load_model(model).build()
    signals = np.concatenate([SIGNALS, np.zeros_like(SIGNALS[:1])])
    found, _ = conversion.session(content).run(
        None, {"windows": signals, "whitener": np.array(own)}
    )
    expected = predict(network, aligned_inputs(network, signals, whitener(network, SIGNALS)))
    assert expected[:9, 0].std() > 0.01
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
    assert b"site-packages" not in content and graph.__file__.encode() not in content


def test_a_personalised_network_takes_windows_alone_and_a_wrong_graph_is_refused(tmp_path, monkeypatch):  # fmt: skip
    saved = untrained("deepcnn", "spectral")
    saved = replace(saved, whitener=whitener(saved.build(), SIGNALS))
    save_model(saved, tmp_path / "own")
    command("site", "export", tmp_path / "own", "--out", tmp_path / "out")
    content, network = (tmp_path / "out/model.onnx").read_bytes(), saved.build()
    _, logits = conversion.session(content).run(None, {"windows": SIGNALS})
    expected = network(torch.tensor(aligned_inputs(network, SIGNALS, saved.whitener)))
    np.testing.assert_allclose(logits, expected.detach(), atol=1e-5)

    save_model(replace(saved, whitener=2 * saved.whitener), tmp_path / "other")
    monkeypatch.setattr(conversion, "_exported", lambda *_: content)
    with pytest.raises(InputError, match="differs from PyTorch"):
        conversion.convert(open_model(tmp_path / "other"))
    said = command("site", "export", tmp_path / "other", "--out", tmp_path / "out", status=2)
    assert "of another model" in said


CASES = [(name, "euclidean", None, "batch") for name in MODELS] + [
    ("cnn3d", "spectral", None, "group"),
    ("camnn", "none", None, "group"),
    ("secnn-lstm", "riemannian", None, "group"),
    ("tangent", "none", "damped", "batch"),
    ("tangent", "none", "cross-spectral", "batch"),
    ("tangent", "euclidean", "cross-spectral", "batch"),
    ("tangent", "none", "relative", "batch"),
    ("tangent", "riemannian", "diagonal", "batch"),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(filter(None, case)))
def test_the_graph_computes_what_the_model_does(case, tmp_path):
    """Converting every model takes minutes, so it is done only if FEDEEG_ALL_ONNX is set."""
    saved = untrained(*case)
    network = saved.build()
    own = None if case[1] == "none" else whitener(network, SIGNALS)
    with torch.no_grad():
        _, logits = graph.Graph(saved, own).eval()(torch.tensor(SIGNALS), own)
        expected = network(torch.tensor(aligned_inputs(network, SIGNALS, own)))
    torch.testing.assert_close(logits, expected, rtol=1e-3, atol=1e-5)
    if os.environ.get("FEDEEG_ALL_ONNX"):
        save_model(saved, tmp_path / "model")
        assert conversion.convert(open_model(tmp_path / "model")).difference < 1e-4


@pytest.mark.parametrize("smallest", [1, 1e-3, 1e-8])
def test_the_logarithm_by_products_is_the_logarithm(smallest):
    with seeded(0):
        turn = torch.linalg.qr(torch.randn(8, 8, dtype=torch.float64))[0]
    matrix = 500 * (turn * torch.tensor(np.geomspace(smallest, 1, 8))) @ turn.T
    torch.testing.assert_close(graph.logm(matrix), spd.logm(matrix), rtol=0, atol=1e-5)


def test_a_missing_extra_is_named(model, refused, monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "onnx" else real(n))
    assert 'ONNX needs onnx. Run pip install ".[export]"' in refused("export", model)


@pytest.mark.parametrize("name", ["camnn", "secnn-lstm"])
def test_a_fine_tuned_base_of_people_converts(name, tmp_path):
    saved = untrained(name, "none", preset="base-pairs")
    save_model(
        replace(saved, spec=replace(saved.spec, tune="head")), tmp_path / "model.safetensors"
    )
    assert conversion.convert(open_model(tmp_path / "model.safetensors")).difference < 1e-4
