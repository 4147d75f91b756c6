"""Whether each network gives on a GPU the gradients that it gives on the CPU, and how much sooner.

It runs on noise, and reads no recording.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from client.learning.alignment import model_inputs
from client.learning.device import precision, reproducible, uses_bfloat16
from client.learning.dp.gradients import window_sum
from client.learning.examples import Examples
from client.learning.training import model_with
from study.defaults import resolve
from study.global_model import initial_weights
from study.schema import Study, Training

_CHANNELS = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_BATCH, _REPEATS = 32, 2
# Of the gradient's norm. Rounding moves values across a ReLU's corner, so they are not tight.
_TOLERANCES = {"float32": 0.02, "bfloat16": 0.6, "private": 0.02}

Gradient = Callable[[nn.Module, Examples], Tensor]


@dataclass(frozen=True, kw_only=True)
class Check:
    network: str
    mode: str  # "float32", "bfloat16" or "private"
    difference: float  # from the CPU's gradient in float32, as a share of its norm
    speed_up: float  # over one core
    failure: str = ""

    @property
    def agrees(self) -> bool:
        return self.difference <= _TOLERANCES[self.mode]


def check_networks(names: Iterable[str], device: str) -> Iterator[Check]:
    plain, mixed = Training(precision="float32"), Training(precision="auto")
    modes = {"float32": partial(_plain, plain)}
    if uses_bfloat16(torch.device(device), mixed):
        modes["bfloat16"] = partial(_plain, mixed)
    with reproducible():
        for name in names:
            yield from _compared(_study(name), modes["float32"], modes, device)
            private = _study(name, privacy={"unit": "window", "epsilon": 1.0})
            yield from _compared(private, _private, {"private": _private}, device)


def _study(name: str, **tables: object) -> Study:
    about = {"classes": ["a", "b"], "signal": {"channels": _CHANNELS.split()}}
    return resolve(about | {"model": {"name": name}} | tables, pretrained=False)


def _compared(
    study: Study, reference: Gradient, modes: Mapping[str, Gradient], device: str
) -> Iterator[Check]:
    make = partial(model_with, study, initial_weights(study, ""), opacus=bool(study.privacy))
    noise = np.random.default_rng(0).normal(size=(_BATCH, study.spec.n_chans, study.spec.n_times))
    examples = Examples(model_inputs(make("cpu"), noise, None), np.arange(_BATCH) % 2)
    expected, slow = _timed(reference, make("cpu"), examples)
    for mode, gradient in modes.items():
        check = partial(Check, network=study.model.name, mode=mode)
        try:
            found, quick = _timed(gradient, make(device), examples)
        except RuntimeError as error:
            said = str(error).strip().partition("\n")[0]
            yield check(difference=np.nan, speed_up=np.nan, failure=said)
        else:
            difference = float((found - expected).norm() / expected.norm())
            yield check(difference=difference, speed_up=slow / quick)


def _timed(gradient: Gradient, model: nn.Module, examples: Examples) -> tuple[Tensor, float]:
    """The first call warms up. Bringing the result to the CPU waits for the GPU."""
    first, start = gradient(model, examples).cpu(), time.perf_counter()
    for _ in range(_REPEATS):
        gradient(model, examples).cpu()
    return first, time.perf_counter() - start


def _plain(training: Training, model: nn.Module, examples: Examples) -> Tensor:
    for layer in model.train().modules():
        if isinstance(layer, nn.Dropout):  # each device draws other masks
            layer.eval()
    x, y = examples.batch(np.arange(len(examples)), next(model.parameters()).device)
    with precision(model, training):
        logits = model(x)
    found = torch.autograd.grad(functional.cross_entropy(logits.float(), y), [*model.parameters()])
    return torch.cat([gradient.flatten() for gradient in found])


def _private(model: nn.Module, examples: Examples) -> Tensor:
    """Before its noise."""
    return window_sum(model.eval(), examples, np.arange(len(examples)), 1.0)
