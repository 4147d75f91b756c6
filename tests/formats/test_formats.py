"""Files as released versions wrote them, from synthetic data. They are never regenerated."""

import json
import tomllib
from pathlib import Path

import pytest
import torch

from client.site.file import read_site_file
from models.file import SavedModel, load_model
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import get_weights
from sim.studies import load_study
from study.file import to_toml
from study.seeds import derive_seed

HERE = Path(__file__).parent
LOGITS = json.loads((HERE / "logits-1.json").read_text())


def pattern(name, *shape):
    """Irregular numbers that depend on no random generator's version."""
    index = torch.arange(torch.Size(shape).numel(), dtype=torch.float64) + derive_seed(name) % 999
    return ((index * index * 0.618034) % 2 - 1).reshape(shape).float()


def logits_of(name, preset):
    channels = ("F3", "T3", "TP9", "Pz")
    spec = ModelSpec(
        name=name, preset=preset, channels=channels, sfreq=64, n_times=128, classes=("a", "b")
    )
    weights = {}
    for key, value in get_weights(build_model(spec)).items():
        noise = pattern(key, *value.shape)
        is_scale = value.ndim == 1 and key.endswith(("weight", "var"))
        weights[key] = 1 + noise / 4 if is_scale else 2 * noise / max(value[0].numel(), 25) ** 0.5
    model = SavedModel(spec=spec, weights=weights, preprocessing={}).build()
    with torch.no_grad():
        return model(20 * pattern("input", 1, 4, 128))[0].tolist()


def test_a_format_1_study_opens_whole():
    stored = tomllib.loads((HERE / "study-1.toml").read_text())
    opened = tomllib.loads(to_toml(load_study(HERE / "study-1.toml", {})))
    for name, value in stored.items():
        assert (
            value.items() <= opened[name].items()
            if isinstance(value, dict)
            else value == opened[name]
        )


def test_a_format_1_model_opens_whole():
    saved = load_model(HERE / "model-1.safetensors")
    assert (saved.spec.channels, saved.spec.classes) == (("F3", "Pz", "O1"), ("rest", "task"))
    assert (saved.spec.sfreq, saved.preprocessing["band"]) == (128, [1, 40])
    assert saved.origin["synthetic"] is True
    assert saved.build()(pattern("input", 1, 3, 256)).isfinite().all()


@pytest.mark.parametrize("preset", LOGITS)
def test_stored_weights_keep_their_names_and_meaning(preset):
    assert logits_of(*preset.split("/")) == pytest.approx(LOGITS[preset], rel=1e-3, abs=1e-4)


def test_a_format_1_site_file_opens_whole():
    opened = read_site_file(HERE / "site-1.toml").model_dump(by_alias=True, exclude_unset=True)
    assert opened == tomllib.loads((HERE / "site-1.toml").read_text())
