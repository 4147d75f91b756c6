"""Each example's gradient, from Opacus's formulas for each kind of layer.

Opacus's own hooks also compute the summed gradient, which is thrown away, and copy each result.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack

import torch
from opacus import GradSampleModule
from torch import Tensor, nn
from torch.nn import functional

from fedeeg.errors import InputError
from models.networks.scalp import ScalpConv
from models.networks.scalp_norm import ScalpGroupNorm
from models.networks.secnn_lstm import TimeConv


def _scalp(layer: ScalpConv, inputs: list[Tensor], slope: Tensor) -> dict[Tensor, Tensor]:
    """Each parameter's gradients (n, ...). `ScalpConv.example_gradients` gives the shapes."""
    return dict(zip(layer.parameters(), layer.example_gradients(inputs[0], slope), strict=True))


def _time(layer: TimeConv, inputs: list[Tensor], slope: Tensor) -> dict[Tensor, Tensor]:
    """One product per delay, where Opacus would first copy the input once for each.

    From an input (n, n_inputs, 1, n_times) and `slope` (n, width, 1, n_times) to the weight's
    gradients (n, width, n_inputs, delays).
    """
    [delays], times = layer.kernel_size, slope.shape[3]
    x = functional.pad(inputs[0][:, :, 0], (delays // 2, delays // 2))
    parts = [slope[:, :, 0] @ x[:, :, delay : delay + times].mT for delay in range(delays)]
    return {layer.weight: torch.stack(parts).permute(1, 2, 3, 0)}


_FORMULAS: dict[type, Callable] = {
    **GradSampleModule.GRAD_SAMPLERS,
    ScalpConv: _scalp,
    TimeConv: _time,
}


def example_gradients(model: nn.Module, losses: Callable[[], Tensor]) -> list[Tensor]:
    """For each parameter, a tensor with one more dimension in front, which may need `widened`.

    `losses` runs the model and gives each example's loss (n,). The results are (n, ...).
    """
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
    uses: dict[nn.Module, list[tuple[Tensor, ...]]] = defaultdict(list)
    for (layer, x, _), slope in zip(calls, slopes, strict=True):
        uses[layer].append((x, slope))
    with torch.no_grad():
        for layer, pairs in uses.items():
            if isinstance(layer, nn.Linear) and len(pairs) > 1:  # an LSTM's steps, in one product
                sides = zip(*pairs, strict=True)
                pairs = [
                    tuple(
                        torch.cat([t.reshape(len(t), -1, t.shape[-1]) for t in side], 1)
                        for side in sides
                    )
                ]
            for x, slope in pairs:
                # Opacus is silently wrong about a convolution's input in any other order.
                x = x if isinstance(layer, ScalpConv) else x.contiguous()
                for parameter, own in _FORMULAS[type(layer)](layer, [x], slope).items():
                    found[parameter] = found[parameter] + own if parameter in found else own
    if missing := [name for name, parameter in model.named_parameters() if parameter not in found]:
        raise InputError(
            f"Opacus has no gradient per window for {missing[0]}. Use the unit subject."
        )
    return [found[parameter] for parameter in model.parameters()]
