"""Each example's gradient, from Opacus's formulas for each kind of layer.

Opacus's own hooks also compute the summed gradient, which is thrown away, and copy each result.
"""

from collections.abc import Callable
from contextlib import ExitStack

import torch
from opacus import GradSampleModule
from torch import Tensor, nn

from models.errors import InputError
from models.networks.scalp import ScalpConv
from models.networks.scalp_norm import ScalpGroupNorm


def _scalp(layer: ScalpConv, inputs: list[Tensor], slope: Tensor) -> dict[Tensor, Tensor]:
    return dict(zip(layer.parameters(), layer.example_gradients(inputs[0], slope), strict=True))


_FORMULAS: dict[type, Callable] = {**GradSampleModule.GRAD_SAMPLERS, ScalpConv: _scalp}


def example_gradients(model: nn.Module, losses: Callable[[], Tensor]) -> list[Tensor]:
    """For each parameter, a tensor with one more dimension in front."""
    found: dict[Tensor, Tensor] = {}
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []

    def record(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        if not (isinstance(layer, ScalpConv) and layer.by_winograd(output)):  # that fills its sink
            calls.append((layer, inputs[0].detach(), output))

    with ExitStack() as stack:
        for layer in model.modules():
            if type(layer) in _FORMULAS:
                stack.enter_context(layer.register_forward_hook(record))
            if isinstance(layer, ScalpConv | ScalpGroupNorm):
                layer.sink = found
                stack.callback(setattr, layer, "sink", None)
        loss = losses().sum()
    slopes = torch.autograd.grad(loss, [y for _, _, y in calls], materialize_grads=True)
    with torch.no_grad():
        for (layer, x, _), slope in zip(calls, slopes, strict=True):
            for parameter, gradient in _FORMULAS[type(layer)](layer, [x], slope).items():
                found[parameter] = found[parameter] + gradient if parameter in found else gradient
    if missing := [name for name, parameter in model.named_parameters() if parameter not in found]:
        raise InputError(
            f"Opacus has no gradient per window for {missing[0]}. Use the unit subject."
        )
    return [found[parameter] for parameter in model.parameters()]
