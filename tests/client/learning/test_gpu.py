"""A GPU's faults, with the CPU as its stand-in. Only the last test needs a real one."""

import pytest
import torch
from torch import nn

from client.learning import device, gpu_check
from client.learning.device import choose_device, precision, reproducible, uses_bfloat16
from fedeeg.errors import InputError
from models import registry
from parties import command
from study.schema import Training


@pytest.fixture
def cards(monkeypatch):
    """Two of them, which fail as a test says."""
    faults = {}

    def try_out(card):
        if card.index in faults:
            raise RuntimeError(faults[card.index])

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(device, "_try_out", try_out)
    return faults


def test_a_card_without_kernels_is_passed_over_with_a_message(cards):
    said = []
    assert choose_device("auto", said.append) == "cuda" and not said
    cards[1] = "CUDA error: no kernel image is available\nCompile with TORCH_USE_CUDA_DSA"
    assert choose_device("auto", said.append) == "cpu"
    assert "GPU 1 fails" in said[0] and "(CUDA error: no kernel image is available)" in said[0]
    with pytest.raises(InputError, match="no kernel image"):
        choose_device("cuda")


@pytest.mark.parametrize(("driver", "build", "words"), [(False, "13", None), (True, "13", "PrivateDevices"), (True, None, "CPU build")])  # fmt: skip
def test_a_hidden_card_is_mentioned(monkeypatch, driver, build, words):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(device, "_has_driver", lambda: driver)
    said = []
    assert choose_device("auto", said.append) == "cpu"
    assert words in said[0] if words else not said
    assert "nothing to check" in command("site", "check-gpu", status=2)


def test_the_trial_of_a_card_runs():
    device._try_out(torch.device("cpu"))
    with pytest.raises(RuntimeError):
        device._try_out(torch.device("meta"))  # which computes nothing


@pytest.mark.parametrize(("kind", "native", "setting", "reduced"), [
    ("cuda", True, "auto", True), ("cuda", True, "float32", False), ("cuda", False, "auto", False), ("cpu", True, "auto", False),
])  # fmt: skip
def test_precision_is_reduced_only_where_it_pays(monkeypatch, kind, native, setting, reduced):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: native)
    assert uses_bfloat16(torch.device(kind), Training(precision=setting)) == reduced


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_recurrent_layers_stay_out_of_autocast(monkeypatch, kind):
    monkeypatch.setattr(device, "uses_bfloat16", lambda *_: True)
    dense, recurrent = model = nn.ModuleList([nn.Linear(4, 4), kind(4, 4)])
    with precision(model, Training()):
        x = dense(torch.randn(3, 2, 4))
        y, state = recurrent(x)
        later = recurrent(x, hx=state)[0]
        assert (x.dtype, dense(y).dtype) == (torch.bfloat16, torch.bfloat16)
    assert torch.equal(later, recurrent(x.float(), recurrent(x.float())[1])[0])
    assert not torch.is_autocast_enabled("cpu")


def test_float32_is_not_tf32_even_if_the_user_allowed_it():
    torch.set_float32_matmul_precision("high")
    try:
        with reproducible():
            assert not (torch.backends.cudnn.allow_tf32 or torch.backends.cuda.matmul.allow_tf32)
        assert torch.backends.cudnn.allow_tf32 and torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_check_names_the_networks_that_a_card_gets_wrong(cards, monkeypatch):
    model_with = gpu_check.model_with

    def on_a_faulty_card(study, weights, where, **options):
        model = model_with(study, weights, "cpu", **options)
        if where == "cuda" and study.model.name == "lstm":
            model.classifier.register_forward_hook(lambda _, x, y: 1.1 * y)
        if where == "cuda" and study.model.name == "cnn" and study.privacy:
            raise RuntimeError("CUDNN_STATUS_NOT_SUPPORTED")
        return model

    monkeypatch.setattr(gpu_check, "model_with", on_a_faulty_card)
    monkeypatch.setattr(gpu_check, "uses_bfloat16", lambda *_: False)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a stand-in")
    monkeypatch.setattr(registry, "MODELS", {n: registry.MODELS[n] for n in ("tangent", "lstm", "cnn")})  # fmt: skip
    said = command("site", "check-gpu", status=2)
    assert "agree with the CPU on lstm, cnn. Give --device cpu" in said
    assert "DISAGREES" in said and "FAILS: CUDNN" in said


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_a_real_card_passes_the_check():
    assert "Every network agrees" in command("site", "check-gpu")
