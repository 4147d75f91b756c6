"""A user's network in a model file, which holds its values and none of its code."""

import torch
from torch import Tensor, nn

from models.own import trials
from models.own.network import OwnNetwork
from models.spec import ModelSpec
from models.weights import Weights, all_finite, same_shapes, set_weights


def constants_of(model: nn.Module) -> Weights:
    """Copies of what a file needs beside the weights. Our own networks have nothing."""
    constants = model.constants() if isinstance(model, OwnNetwork) else {}
    return {
        key: value.to("cpu", copy=True).contiguous()
        for key, value in constants.items()
        if not value.is_sparse and value.dtype != torch.complex128  # safetensors has neither
    }


def restore(model: OwnNetwork, saved: Weights) -> None:
    """Whatever was frozen when it was saved. Raises ValueError unless they are this network's."""
    constants = constants_of(model)
    weights = {key: value for key, value in saved.items() if key not in constants}
    # Batch norm that was frozen kept its counter.
    weights = {key: value for key, value in weights.items() if key not in model.traits.scratch}
    kept = {key: saved[key] for key in constants if key in saved}
    constants = {k: v for k, v in constants.items() if k in kept or "num_batches" not in k}
    if not (same_shapes(kept, constants) and all_finite(weights)):
        raise ValueError("These weights belong to another model.")
    set_weights(model, weights)
    for key, own in (*model.named_parameters(), *model.named_buffers()):
        if key in kept:
            own.data = kept[key].to(own, copy=True)


def response(model: nn.Module, spec: ModelSpec) -> Tensor:
    """Logits (n, n_classes) that tell this network from another with the same weights."""
    phases = torch.arange(2 * spec.n_chans * spec.n_times, dtype=torch.float64) ** 2 % 1009
    return trials.output(model.eval(), phases.sin().float().view(2, spec.n_chans, spec.n_times))
