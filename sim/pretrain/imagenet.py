"""A base for CAMNN's published size, from a ResNet that others trained on ImageNet."""

import re
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from fedeeg.errors import InputError
from models.bases import Base, Provenance
from models.registry import build_model
from models.spec import ModelSpec
from models.weights import all_finite, live_weights, same_shapes
from sim.datasets.download import cache_folder, download

URL = "https://huggingface.co/timm/{name}.a1_in1k/resolve/main/"
_FILE = "model.safetensors"
CHECKSUMS = {
    "resnet34": "829a220f9529d2b1ffdc8719d3273463001e0daf411eaf1916865d9db62c0ed2",
    "resnet18": "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
}
_BLOCK = {"conv1": "body.0.0", "bn1": "body.0.1", "conv2": "body.2.0", "bn2": "body.2.1"}


def imagenet_base(which: str) -> Base:
    """`which` names one to fetch, or a safetensors file with timm's or torchvision's names."""
    path = Path(which)
    if which in CHECKSUMS:
        path = cache_folder(which) / _FILE
        url = URL.format(name=which)
        download(url, {_FILE: CHECKSUMS[which]}, path.parent, then="give its file to --imagenet")
    try:
        theirs = safetensors.torch.load_file(path)
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(
            f"{path} is not a safetensors file. Give --imagenet one, or {' or '.join(CHECKSUMS)}."
        ) from error
    weights = {name: value.float() for key, value in theirs.items() if (name := _renamed(key))}
    if (first := weights.get("encoder.0.0.weight")) is not None and first.ndim == 4:
        weights["encoder.0.0.weight"] = first.sum(dim=1, keepdim=True)  # grey is all three colours
    for preset, depth in (("paper", 34), ("paper-18", 18)):
        spec = ModelSpec(
            name="camnn", preset=preset, channels=("",), sfreq=1, n_times=1, classes=("", "")
        )
        with torch.device("meta"):
            ours = live_weights(build_model(spec))
        if same_shapes(
            weights, {k: v for k, v in ours.items() if k.startswith("encoder.")}
        ) and all_finite(weights):
            saw = f"no EEG, only ImageNet's pictures (ResNet-{depth})"
            about = Provenance(name="camnn", presets=(preset,), tune="last", saw=saw, public=True)
            return Base(about=about, weights=weights)
    raise InputError(f"{path} holds no ResNet-34 or ResNet-18, or it is damaged.")


def _renamed(key: str) -> str | None:
    if key.endswith("num_batches_tracked"):
        return None
    if stem := re.fullmatch(r"(conv|bn)1\.(\w+)", key):
        return f"encoder.0.{int(stem[1] == 'bn')}.{stem[2]}"
    if block := re.fullmatch(r"layer(\d)\.(\d+)\.(\w+)\.(.+)", key):
        stage, number, layer, rest = block.groups()
        return f"encoder.{int(stage) + 2}.{number}.{_BLOCK.get(layer, 'shortcut')}.{rest}"
    return None
