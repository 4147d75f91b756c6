"""Running a user's network on noise, to learn what it is and to refuse what would go wrong.

No recording is used, so a refusal tells nothing of a site's people.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _NormBase

from models.own.faults import NetworkError, Trace, differs, explaining, first_place, moved, traced
from models.own.network import OwnNetwork, Traits
from models.randomness import seeded
from models.spec import ModelSpec
from models.weights import Weights, get_weights, named_tensors, set_weights, trained_parameters

Make = Callable[[Traits], OwnNetwork]  # a new one each time, with the same values

_STEPS, _STEP = 3, 1e-3
_GAINS = 3, 300  # a floor or threshold in µV may act only at an artefact's amplitude
_PLAIN = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


def noise(spec: ModelSpec, seed: int = 0) -> Tensor:
    """Windows (n, n_chans, n_times). No other size equals n, so no axis passes for the batch."""
    count = min({3, 4, 5, 6} - {spec.n_chans, spec.n_times, spec.n_outputs})
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, spec.n_chans, spec.n_times, generator=generator)


@torch.no_grad()
def output(model: nn.Module, x: Tensor, seed: int = 0) -> Tensor:
    with seeded(seed):
        return model(x)


def trace(model: OwnNetwork, x: Tensor, seed: int = 0) -> Trace:
    return traced(model.network, partial(output, model, x, seed))


def snapshot(model: nn.Module) -> Weights:
    return {key: value.clone() for key, value in named_tensors(model).items()}


def changed(before: Weights, after: Weights) -> list[str]:
    return [key for key in after if key not in before or differs(before[key], after[key], 1e-6)]


@torch.no_grad()
def opened(model: OwnNetwork) -> OwnNetwork:
    """A gate that starts at zero would hide what lies behind it."""
    with seeded(0):
        for parameter in trained_parameters(model).values():
            if not parameter.any():
                parameter.uniform_(0.01, 0.1)
    return model


def traits_of(make: Make, spec: ModelSpec) -> Traits:
    """Raises NetworkError unless sites can train it together, and one seed gives one result."""
    model, x = opened(make(Traits())), noise(spec)
    _require_parameters(model)
    if not (y := output(model, x)).isfinite().all():
        place = first_place(lambda values: not values.isfinite().all(), trace(model, x))
        raise NetworkError(
            f"On plain noise the network's output is not finite, beginning in {place}. Keep "
            "logarithms, roots and divisors away from zero."
        )
    _require_gradients(model, x)
    _require_no_memory(model, x)
    traits = replace(
        _head(model, x),
        needs_two=_needs_two(model, x),
        is_random=any(differs(output(model, x), output(model, x, seed)) for seed in (1, 2, 3)),
    )
    require_apart(model, x, "when it predicts, so a test window's score would depend on others")
    if not traits.is_random:  # whose draws follow the place
        _require_any_place(model, x)
    traits = replace(
        traits,
        gives_probabilities=are_probabilities(y),
        trains_on_probabilities=are_probabilities(output(model.train(), x)),
    )
    return _with_roles(make, spec, traits)


def are_probabilities(y: Tensor) -> bool:
    return bool((y >= 0).all()) and not differs(y.sum(dim=1), torch.ones(len(y)))


def _require_parameters(model: OwnNetwork) -> None:
    if not (trained := trained_parameters(model)):
        raise NetworkError(
            "The network has no parameter to train. Leave requires_grad on for some, and keep its "
            "layers as attributes or in an nn.ModuleList."
        )
    for key, parameter in trained.items():
        if parameter.is_complex():
            raise NetworkError(
                f"Sites share real numbers, and {model.in_words(key)} is complex. Store its two "
                "parts, and use torch.view_as_complex in forward."
            )


def _leaves(y: Tensor) -> list[Tensor]:
    """Every tensor that backpropagation would reach."""
    seen, waiting = set(), [y.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def _require_gradients(model: OwnNetwork, x: Tensor) -> None:
    with seeded(0):
        leaves, own = _leaves(model(x)), set(map(id, model.parameters()))
    for leaf in leaves:
        if isinstance(leaf, nn.Parameter) and id(leaf) not in own:
            raise NetworkError(
                f"The network uses a parameter of shape {tuple(leaf.shape)} that is not among its "
                "own, so it would never train. Make layers in __init__, keep lists of them in an "
                "nn.ModuleList, and do not reach them through a lambda."
            )
    if not own & set(map(id, leaves)):
        raise NetworkError(
            "No gradient reaches the network's parameters. Look for detach, no_grad or numpy in "
            "its forward method."
        )


def _require_no_memory(model: OwnNetwork, x: Tensor) -> None:
    def twice(run: Callable[[OwnNetwork, Tensor], object]) -> list:
        return [run(model, windows) for windows in (x, 3 * x.flip(0) + 1, x)][::2]

    if differs(*twice(output)):
        raise NetworkError(
            f"The network answers the same windows differently the second time, in "
            f"{first_place(differs, *twice(trace))}. Outside training it must remember nothing of "
            "earlier windows, and keep no random generator of its own."
        )


def require_apart(model: OwnNetwork, x: Tensor, why: str) -> None:
    """That no window affects another's output, in the mode that the model is in."""
    start = snapshot(model)

    def anew(run: Callable[[OwnNetwork, Tensor], Any], batch: Tensor) -> Any:
        for key, value in named_tensors(model).items():  # a pass may have moved a statistic
            if key in start and value.shape == start[key].shape and differs(value, start[key], 0):
                value.copy_(start[key])
        return run(model, batch)

    for gain, row in product(_GAINS, (0, len(x) - 1)):  # a recurrence over the batch runs one way
        is_row, other = (torch.arange(len(x)) == row)[:, None, None], gain * x.flip(2) + 1
        batches = x, other.where(is_row, x), x.where(is_row, other)
        try:
            among_others = anew(output, batches[2])
        except NetworkError:  # one for aligned windows need not take µV
            if gain == _GAINS[0]:
                raise
            continue
        if differs(anew(output, x)[row], among_others[row]):
            # Wherever a layer keeps its batch, a value that follows both changes is mixed.
            traces = [anew(trace, batch) for batch in batches]
            place = first_place(lambda a, b, c: (moved(a, b) & moved(a, c)).any(), *traces)
            raise NetworkError(
                f"The network mixes the windows of a batch in {place} {why}. {_remedy(place)}"
            )


def _require_any_place(model: OwnNetwork, x: Tensor) -> None:
    y = output(model, x)
    if differs(y, output(model, x.flip(0)).flip(0), 1e-4):
        place = first_place(
            lambda a, b: differs(a.flatten().sort()[0], b.flatten().sort()[0], 1e-4),
            trace(model, x),
            trace(model, x.flip(0)),
        )
        raise NetworkError(
            f"A window's output depends on its place in the batch, beginning in {place}. The "
            "first axis is the batch, so encode positions along another."
        )
    if differs(y[:2], output(model, x[:2]), 1e-3):
        raise NetworkError(
            "A window's output depends on the size of its batch. Look for len(x) or x.size(0) in "
            "the network's forward method."
        )


def _remedy(place: str) -> str:
    if "BatchNorm" in place and ", before " not in place:
        return "Use nn.GroupNorm there, or give fedeeg.with_group_norm(network)."
    return (
        "Take no mean or softmax over the first axis, and give recurrent and attention layers "
        "batch_first=True."
    )


def _needs_two(model: OwnNetwork, x: Tensor) -> bool:
    try:
        output(model, x[:1])
    except NetworkError:
        return True
    return False


def _head(model: OwnNetwork, x: Tensor) -> Traits:
    """The dense or convolutional layer whose output is the logits, whatever it is called."""
    calls: list[tuple[str, Tensor, Tensor]] = []

    def note(name: str, _: nn.Module, inputs: tuple[Tensor, ...], result: Tensor) -> None:
        if inputs and isinstance(result, Tensor):
            calls.append((name, inputs[0].clone(), result.clone()))

    layers = {name: m for name, m in model.network.named_modules() if isinstance(m, _PLAIN)}
    hooks = [layer.register_forward_hook(partial(note, name)) for name, layer in layers.items()]
    y = output(model, x)
    for hook in hooks:
        hook.remove()
    if not calls or [name for name, *_ in calls].count(calls[-1][0]) > 1:
        return Traits()
    name, read, result = calls[-1]
    if len(read) != len(x) or result.numel() != y.numel():
        return Traits()
    logits, layer = result.reshape(y.shape), layers[name]
    if all(differs(y, one) for one in (logits, logits.log_softmax(1), logits.softmax(1))):
        return Traits()
    uses = Counter(id(p) for _, p in model.named_parameters(remove_duplicate=False))
    own = dict(layer.named_parameters())
    bias = own.get("bias", 0)
    is_plain = (
        type(layer) in _PLAIN
        and set(own) - {"bias"} == {"weight"}
        and own["weight"][0].numel() == read[0].numel()
        and all(uses[id(parameter)] == 1 for parameter in own.values())
        and len({parameter.requires_grad for parameter in own.values()}) == 1
        and not differs(logits, read.flatten(1) @ own["weight"].flatten(1).T + bias, 1e-4)
    )
    return Traits(head=name or None, head_reads=tuple(read.shape[1:]), is_head_plain=is_plain)


def rehearsed(model: OwnNetwork, spec: ModelSpec) -> OwnNetwork:
    """After a few small steps of training, and in evaluation mode."""
    with explaining("The network failed in a step of training", network=model.network), seeded(0):
        model.train()
        for step in range(_STEPS):
            x = noise(spec, step + 1)
            functional.cross_entropy(model(x), torch.arange(len(x)) % spec.n_outputs).backward()
            for key, parameter in trained_parameters(model).items():
                if parameter.grad is None:
                    continue
                if parameter.grad.is_sparse or not parameter.grad.isfinite().all():
                    raise NetworkError(
                        f"On plain noise the gradient for {model.in_words(key)} is sparse or not "
                        "finite. Leave out sparse=True, and keep roots and logarithms from zero."
                    )
                parameter.data -= _STEP * parameter.grad / parameter.grad.abs().max().clamp(min=1)
            model.zero_grad()
        model.eval()
    return model


def _with_roles(make: Make, spec: ModelSpec, traits: Traits) -> Traits:
    model, twin, x = opened(make(traits)), opened(make(traits)), noise(spec)
    start, trained = snapshot(model), trained_parameters(model)
    after = snapshot(rehearsed(model, spec))
    rehearsed(twin, spec)
    if differs(y := output(model, x), output(twin, x)):
        raise NetworkError(
            f"With one seed, two copies of the network differ in "
            f"{first_place(differs, trace(model, x), trace(twin, x))}. Make it the same way each "
            "time, and draw random numbers from PyTorch's own generator."
        )
    scratch = set(changed(after, snapshot(model))) & set(dict(model.named_buffers()))
    moving = set(changed(start, after)) - scratch - set(trained)
    for name, layer in model.train().named_modules():
        if isinstance(layer, _NormBase) and layer.training:  # even if these steps skipped it
            moving |= {f"{name}.{key}" for key, _ in layer.named_buffers()}
            if layer.momentum is not None:  # then nothing reads its counter
                scratch.add(f"{name}.num_batches_tracked")
    for key in sorted(statistics := frozenset(moving - scratch)):
        if key not in start or start[key].shape != after[key].shape:
            raise NetworkError(
                f"Training makes or resizes {model.in_words(key)}. Give it its shape in __init__."
            )
        if start[key].is_complex() or not start[key].isfinite().all():
            raise NetworkError(
                f"Sites average {model.in_words(key)}, so it must start real and finite."
            )
    traits = replace(traits, statistics=statistics, scratch=frozenset(scratch))
    receiver = make(traits)
    set_weights(receiver, get_weights(OwnNetwork(model.eval().network, spec, traits)))
    if differs(y, output(receiver, x), 1e-4):
        raise NetworkError(
            "The network learns something outside its parameters and buffers, in "
            f"{first_place(differs, trace(model, x), trace(receiver, x))}, so sites could not "
            "share it. Keep it with register_buffer."
        )
    return traits
