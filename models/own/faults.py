"""Saying where in a network something went wrong."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from fedeeg.errors import InputError

Trace = list[tuple[str, list[Tensor]]]  # places in words, in the order of a pass, and their values


class NetworkError(InputError):
    """A user's network failed, or cannot be used as it is."""


def layer_in_words(network: nn.Module, layer: nn.Module) -> str:
    name = next(name for name, one in network.named_modules() if one is layer)
    kind = type(layer).__name__
    return f"the layer {name} ({kind})" if name else f"{kind}.forward"


@contextmanager
def explaining(what: str, advice: str = "", network: nn.Module | None = None) -> Iterator[None]:
    """Turn whatever a user's code raises into a NetworkError that names the innermost layer."""
    try:
        yield
    except (NetworkError, torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        known = set(map(id, network.modules())) if network is not None else set()
        selves = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
        layers: list[Any] = [one for one in selves if id(one) in known]
        place = ""
        if layers and network is not None:
            place = f", in {layer_in_words(network, layers[-1])}"
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}".rstrip(".: ")
        raise NetworkError(f"{what}{place}. {reason}. {advice}".strip()) from error


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value.detach().clone()]
    parts = value.values() if isinstance(value, dict) else value
    is_nested = isinstance(value, list | tuple | dict)
    return [tensor for part in parts for tensor in _tensors(part)] if is_nested else []


def traced(network: nn.Module, run: Callable[[], object]) -> Trace:
    """What enters and leaves each of the network's layers while `run` calls it."""
    trace: Trace = []
    callers: list[str] = []

    def enter(place: str, _: nn.Module, inputs: Any) -> None:
        if callers:
            trace.append((f"{callers[-1]}, before {place}", _tensors(inputs)))
        callers.append(place)

    def leave(place: str, _: nn.Module, inputs: Any, output: Any) -> None:
        trace.append((place, _tensors(output)))
        callers.pop()

    with ExitStack() as stack:
        for layer in network.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # which takes no hooks
                place = layer_in_words(network, layer)
                stack.enter_context(layer.register_forward_pre_hook(partial(enter, place)))
                stack.enter_context(layer.register_forward_hook(partial(leave, place)))
        run()
    return trace


def first_place(is_wrong: Callable[..., object], *traces: Trace) -> str:
    """Where `is_wrong` first holds, given the same tensor of each trace."""
    for steps in zip(*traces, strict=False):
        for tensors in zip(*(values for _, values in steps), strict=False):
            if len({tensor.shape for tensor in tensors}) == 1 and is_wrong(*tensors):
                return steps[0][0]
    return "its forward method"


def moved(first: Tensor, second: Tensor, tolerance: float = 1e-5) -> Tensor:
    """Which values differ by more than that share of the largest."""
    if not (first.is_floating_point() and first.numel()):
        return first != second
    scale = float(first.detach().nan_to_num(0, 0, 0).abs().max())
    return ~torch.isclose(first, second.to(first), 0, tolerance * scale, equal_nan=True)


def differs(first: Tensor, second: Tensor, tolerance: float = 1e-5) -> bool:
    if first.shape != second.shape:
        return True
    return bool(moved(first.to_dense(), second.to_dense(), tolerance).any())
