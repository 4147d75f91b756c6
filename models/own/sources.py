"""From a class, a factory or an instance to a network that nothing else holds."""

import copy
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from models.montage import on_sphere
from models.own.faults import NetworkError, explaining
from models.spec import ModelSpec

Source = nn.Module | Callable[..., nn.Module]

_HEAD_RADIUS = 0.095  # metres
_BRAINDECODE = ("n_chans", "n_outputs", "n_times", "sfreq")
_CHANNELS = ("n_chans", "n_channels", "num_channels")
_CLASSES = ("n_outputs", "n_classes", "num_classes")
_HOW = (
    "Give a network, or a class or function that takes a spec or any of n_chans, n_outputs, "
    "n_times and sfreq, such as lambda spec: Net(spec.n_chans, spec.n_outputs)."
)


def _known(spec: ModelSpec) -> dict[str, Any]:
    return {
        "spec": spec,
        **dict.fromkeys(_CHANNELS, spec.n_chans),
        **dict.fromkeys(_CLASSES, spec.n_outputs),
        "n_times": spec.n_times,
        "sfreq": spec.sfreq,
        "input_window_seconds": spec.n_times / spec.sfreq,
        "chs_info": list(map(_channel, spec.channels)),
    }


def _channel(name: str) -> dict[str, Any]:
    """As in MNE's `info["chs"]`, with NaN where the name tells no place."""
    place, loc = on_sphere(name), np.full(12, np.nan)
    if place is not None:
        loc = np.concatenate([_HEAD_RADIUS * place * [1, -1, 1], np.zeros(9)])
    return {"ch_name": name, "kind": 2, "loc": loc}


def _arguments(factory: Any, spec: ModelSpec) -> tuple[list[Any], dict[str, Any]]:
    known, given = _known(spec), factory.keywords if isinstance(factory, partial) else {}
    taken = [p for p in inspect.signature(factory).parameters.values() if p.name not in given]
    names = [p.name for p in taken if p.name in known and p.kind != p.POSITIONAL_ONLY]
    inner, kinds = getattr(factory, "func", factory), {p.kind for p in taken}
    is_class = inspect.isclass(inner)
    if inspect.Parameter.VAR_KEYWORD in kinds and "spec" not in names:  # it passes them on
        bases = inner.__mro__ if is_class else ()
        above = {name for base in bases for name in inspect.signature(base.__init__).parameters}
        is_open = not is_class and taken[0].kind == taken[0].VAR_KEYWORD
        names += [name for name in _BRAINDECODE if name not in given and (is_open or name in above)]
    single = [p for p in taken if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    needed = [p.name for p in single if p.default is p.empty]
    unknown = [name for name in needed if name not in names]
    if len(needed) == len(unknown) == 1 or not (names or needed):
        takes_any = not is_class and inspect.Parameter.VAR_POSITIONAL in kinds
        return [spec] * bool(unknown or takes_any), {}
    if unknown:
        raise NetworkError(f"The network needs {', '.join(unknown)}, which is unknown. {_HOW}")
    # Beside a spec or n_chans, a num_channels with a default is some layer's width.
    spare = set(names) - {"spec"} if "spec" in names else set()
    for synonyms in (_CHANNELS, _CLASSES):
        present = [name for name in synonyms if name in names or name in given]
        spare |= set(present if set(present) & set(needed) else present[1:])
    return [], {name: known[name] for name in names if name in needed or name not in spare}


def require_source(source: object) -> None:
    if not callable(source):
        raise NetworkError(
            f"The {type(source).__name__} that was given is not a PyTorch network. {_HOW}"
        )


def called(source: Source, spec: ModelSpec) -> nn.Module:
    """It may be the very network that the user holds."""
    require_source(source)
    network: Any = source
    if not isinstance(source, nn.Module):
        sizes = f"{spec.n_chans} channels, {spec.n_times} samples and {spec.n_outputs} classes"
        advice = "Check its arguments. One that fedeeg does not know by name is given a ModelSpec."
        with explaining(f"The network could not be made for {sizes}", advice):
            positional, named = _arguments(source, spec)
            network = source(*positional, **named)
    if not isinstance(network, nn.Module):
        raise NetworkError(
            f"The factory gave a {type(network).__name__} in place of a torch.nn.Module. {_HOW}"
        )
    if not hasattr(network, "_modules"):
        raise NetworkError(f"{type(network).__name__} must call super().__init__() first.")
    return getattr(network, "_orig_mod", network)  # torch.compile would compile every copy anew


def _memory(network: nn.Module) -> set[int]:
    tensors = [t for t in (*network.parameters(), *network.buffers()) if not is_lazy(t)]
    places = {t.data_ptr() for t in tensors if t.numel() and not t.is_sparse}
    return places | set(map(id, network.modules()))


def overlap(first: nn.Module, second: nn.Module) -> bool:
    """Whether to train one would change the other."""
    return bool(_memory(first) & _memory(second))


def copied(network: nn.Module) -> nn.Module:
    # PyTorch refuses to copy what a pass has left behind, as weight_norm's weight is.
    held = [v for m in network.modules() for v in (*vars(m).values(), *m._buffers.values())]
    results = {id(v): v.detach().clone() for v in held if isinstance(v, Tensor) and not v.is_leaf}
    advice = "Give a class or function that makes a new one each time."
    with explaining("Each site needs its own copy of the network, and copying failed", advice):
        made = copy.deepcopy(network, results)
    for parameter in made.parameters():
        if not parameter.is_leaf:  # TorchScript's copy is a function of the original
            parameter.detach_().requires_grad_()
    return made


def with_group_norm(network: Source) -> Callable[[ModelSpec], nn.Module]:
    """A network with group norm in place of each batch norm, so that it can train privately.

    Parameters
    ----------
    network : class, callable or torch.nn.Module
        As `evaluate` takes it. It is left unchanged.

    Returns
    -------
    factory : callable
        For `evaluate`, `load_model` or a plug-in's entry point. The new layers have up to four
        groups, and start untrained.
    """

    def factory(spec: ModelSpec) -> nn.Module:
        made = called(network, spec)
        made = copied(made) if overlap(made, called(network, spec)) else made
        if any(map(is_lazy, (*made.parameters(), *made.buffers()))):  # it has no width yet
            with torch.no_grad():
                made.eval()(torch.zeros(2, spec.n_chans, spec.n_times))
        swapped: dict[nn.Module, nn.Module] = {}
        for name, layer in list(made.named_modules(remove_duplicate=False)):
            if isinstance(layer, _BatchNorm) and (width := layer.num_features):
                # A group of one value, as after a dense layer, would always give zero.
                groups = math.gcd(4, width) if width >= 16 else 1
                new = nn.GroupNorm(groups, width, layer.eps, layer.affine)
                made.set_submodule(name, swapped.setdefault(layer, new))
        return made

    return factory
