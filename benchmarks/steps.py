"""One training step, plain and private, on one core."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.plain import PLAIN, PlainCNN3D
from benchmarks.timing import race
from client.learning.alignment import model_inputs
from client.learning.dp.sgd import train_privately
from client.learning.examples import Examples
from client.learning.training import make_optimizer
from models.registry import MODELS, build_model
from study.defaults import resolve
from study.privacy.stream import Stream
from study.schema import Study

# The 28 electrodes of the 3D CNN paper's data.
_CHANNELS = (
    "Fp1 Fp2 AFF5h AFF6h AFz F1 F2 FC1 FC2 FC5 FC6 Cz C3 C4 T7 T8 CP1 CP2 CP5 CP6 Pz P3 P4 P7 P8 "
    "POz O1 O2"
)
_BATCH = 32
Step = Callable[[], object]


def _study(name: str, unit: str | None = None) -> Study:
    signal = {"channels": _CHANNELS.split(), "sfreq": 200.0}
    tables = {"classes": ["a", "b"], "signal": signal, "model": {"name": name}}
    privacy = {"unit": unit, "epsilon": 3.0, "sampling_rate": 1.0, "steps": 1}
    return resolve(tables | ({"privacy": privacy} if unit else {}), pretrained=False)


def _examples(study: Study) -> Examples:
    signals = np.random.default_rng(0).normal(size=(_BATCH, study.spec.n_chans, study.spec.n_times))
    inputs = model_inputs(build_model(study.spec), signals, None)
    return Examples(inputs, np.arange(_BATCH) % 2, np.zeros(_BATCH))


def _step(study: Study, model: nn.Module, optimizer: torch.optim.Optimizer, loss: Callable) -> Step:
    x, y = _examples(study).batch(np.arange(_BATCH), "cpu")

    def step() -> None:
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()

    return step


def _plain_step(study: Study, model: nn.Module) -> Step:
    return _step(study, model, make_optimizer(model, study.training), nn.CrossEntropyLoss())


def _private_step(study: Study) -> Step:
    """Sampling, gradients, clipping, cryptographic noise and the update."""
    model, stream = build_model(study.spec, opacus=True), Stream(bytes(32))
    return partial(train_privately, model, _examples(study), study, study.privacy, stream)  # type: ignore[arg-type]


def _opacus_step(study: Study, mode: str) -> Step:
    model, loss = PlainCNN3D(study.spec), nn.CrossEntropyLoss()
    wrapped = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 0.01),
        criterion=loss,
        data_loader=DataLoader(TensorDataset(torch.zeros(_BATCH)), _BATCH),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        poisson_sampling=False,
        grad_sample_mode=mode,
    )
    return _step(study, wrapped[0], wrapped[1], wrapped[2] if mode == "ghost" else loss)


def _without_compiler(step: Step) -> Step:
    def uncompiled() -> None:
        with patch.dict(os.environ, FEDEEG_NO_COMPILER="1"):
            step()

    return uncompiled


def network_step(name: str) -> dict[str, float]:
    """With the share of the core's peak that the plain network would need to be as quick."""
    study, square = _study(name), torch.randn(1024, 1024)
    ours, plain = (_plain_step(study, build(study.spec)) for build in (build_model, PLAIN[name]))
    more = {"uncompiled": _without_compiler(ours)} if name == "cnn3d" else {}
    found = race({"ours": ours, "plain": plain, "product": lambda: square @ square} | more, 60)
    peak = 2 * len(square) ** 3 / found.pop("product")
    with FlopCounterMode(display=False) as counter:
        plain()
    share = counter.get_total_flops() / found["ours"] / peak
    ratio = found["plain"] / found["ours"]
    return {"ratio": ratio, **found, "peak_gflops": peak / 1e9, "share_of_peak": share}


def dp_step() -> dict[str, float]:
    study = _study("cnn3d", "window")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Opacus's, about its generator and its hooks
        modes = {mode: _opacus_step(study, mode) for mode in ("hooks", "functorch", "ew", "ghost")}
        first = race(modes, 2)
        best = min(first, key=first.__getitem__)
        ours = _private_step(study)
        found = race({"ours": ours, best: modes[best], "uncompiled": _without_compiler(ours)}, 30)
    return {"ratio": found[best] / found["ours"], **first, **found}


def every_model() -> dict[str, float]:
    steps = {}
    for name in MODELS:
        steps[name] = _plain_step(_study(name), build_model(_study(name).spec))
        steps |= {
            f"{name} {unit}": _private_step(_study(name, unit)) for unit in ("window", "subject")
        }
    return race(steps, 7)
