"""A network's learned state, apart from the network."""

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

Weights = dict[str, Tensor]
NORMS = (_NormBase, nn.GroupNorm, nn.LayerNorm, nn.RMSNorm)


def named_tensors(model: nn.Module) -> Weights:
    """Every parameter and buffer, once each. They are not copies."""
    # Not state_dict, which lists tied weights, and those of Opacus's LSTM, under two names each.
    named = (*model.named_parameters(), *model.named_buffers())
    return {key: value.detach() for key, value in named}


def trained_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    return {key: value for key, value in model.named_parameters() if value.requires_grad}


def live_weights(model: nn.Module) -> Weights:
    """The model's own parameters and norm statistics, or the `weight_names` of a user's network.

    Batch norm's integer counters are left out: nothing reads them, and their mean is no integer.
    """
    names = getattr(model, "weight_names", None)
    return {
        key: value
        for key, value in named_tensors(model).items()
        if (value.is_floating_point() if names is None else key in names)
    }


def get_weights(model: nn.Module) -> Weights:
    """Copies on the CPU. A user's counters become floats too, so that they can be averaged."""
    dtype = torch.float32 if hasattr(model, "weight_names") else None
    return {
        key: value.to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
        for key, value in live_weights(model).items()
    }


def set_weights(model: nn.Module, weights: Weights) -> None:
    state = live_weights(model)
    if not same_shapes(state, weights):
        raise ValueError("These weights belong to another model.")
    for key, value in state.items():
        value.copy_(weights[key] if value.is_floating_point() else weights[key].round())


def all_finite(weights: Weights) -> bool:
    return not weights or bool(flattened(weights).isfinite().all())


def same_shapes(first: Weights, second: Weights) -> bool:
    return {k: v.shape for k, v in first.items()} == {k: v.shape for k, v in second.items()}


def flattened(weights: Weights) -> Tensor:
    return torch.cat([weights[key].flatten() for key in sorted(weights)] or [torch.empty(0)])


def shaped_like(weights: Weights, flat: Tensor) -> Weights:
    """The inverse of `flattened`: from (n_values,) to tensors like those of `weights`."""
    keys = sorted(weights)
    parts = flat.split([weights[key].numel() for key in keys])
    return {
        key: part.view(weights[key].shape).to(weights[key].dtype, copy=True)
        for key, part in zip(keys, parts, strict=True)
    }


def prefixed(prefix: str, weights: Weights) -> Weights:
    """So that several sets can share a file or a message. No weight's own name has a slash."""
    return {f"{prefix}/{key}": value for key, value in weights.items()}


def under(prefix: str, weights: Weights) -> Weights:
    """The inverse of `prefixed`, which leaves out all others."""
    start = f"{prefix}/"
    return {key.removeprefix(start): v for key, v in weights.items() if key.startswith(start)}
