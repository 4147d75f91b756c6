"""A network's learned state, apart from the network."""

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]


def get_weights(model: nn.Module) -> Weights:
    """Copies of the parameters and norm statistics.

    Batch norm's integer counters stay behind: nothing reads them and their average is no integer.
    """
    return {
        key: value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for key, value in model.state_dict().items()
        if value.is_floating_point()
    }


def set_weights(model: nn.Module, weights: Weights) -> None:
    counters = {k: v for k, v in model.state_dict().items() if not v.is_floating_point()}
    model.load_state_dict(counters | weights)


def all_finite(weights: Weights) -> bool:
    return all(value.isfinite().all() for value in weights.values())


def same_shapes(first: Weights, second: Weights) -> bool:
    return {k: v.shape for k, v in first.items()} == {k: v.shape for k, v in second.items()}
