import os
from dataclasses import replace

import pytest
import safetensors.torch
import torch

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from models.file import SavedModel, load_model
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import get_weights

SPEC = ModelSpec(
    name="tangent",
    preset="linear",
    channels=("C3", "C4"),
    sfreq=128,
    n_times=256,
    classes=("a", "b"),
)
SAVED = SavedModel(spec=SPEC, weights=get_weights(build_model(SPEC)), preprocessing={})
NAN = {key: value * torch.nan for key, value in SAVED.weights.items()}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"", "damaged", id="empty"),
        pytest.param(SAVED.to_bytes()[:-9], "damaged", id="truncated"),
        pytest.param(safetensors.torch.save(SAVED.weights), "not saved by fedeeg", id="foreign"),
        pytest.param(
            SAVED.to_bytes().replace(b'format\\":1', b'format\\":2'), "Upgrade", id="newer"
        ),
        pytest.param(replace(SAVED, weights=NAN).to_bytes(), "damaged", id="not finite"),
        pytest.param(
            replace(SAVED, spec=replace(SPEC, channels=("Cz",))).to_bytes(),
            "not those of",
            id="shapes",
        ),
        pytest.param(
            replace(SAVED, spec=replace(SPEC, n_times=10**13)).to_bytes(), "at most", id="absurd"
        ),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(content, message, tmp_path):
    (tmp_path / "model.safetensors").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "model.safetensors")


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "kept", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="kept"):
        write_atomically(tmp_path / "kept", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"kept": b"old"}
