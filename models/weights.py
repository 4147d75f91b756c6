"""A network's learned state, apart from the network."""

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]


def live_weights(model: nn.Module) -> Weights:
    """The model's own parameters and norm statistics.

    Batch norm's integer counters are left out: nothing reads them, and their mean is no integer.
    """
    # Not state_dict, which lists the weights of Opacus's LSTM under two names each.
    named = (*model.named_parameters(), *model.named_buffers())
    return {key: value.detach() for key, value in named if value.is_floating_point()}


def get_weights(model: nn.Module) -> Weights:
    """Copies on the CPU."""
    return {
        key: value.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for key, value in live_weights(model).items()
    }


def set_weights(model: nn.Module, weights: Weights) -> None:
    state = live_weights(model)
    if not same_shapes(state, weights):
        raise ValueError("These weights belong to another model.")
    for key, value in state.items():
        value.copy_(weights[key])


def all_finite(weights: Weights) -> bool:
    return all(value.isfinite().all() for value in weights.values())


def same_shapes(first: Weights, second: Weights) -> bool:
    return {k: v.shape for k, v in first.items()} == {k: v.shape for k, v in second.items()}
