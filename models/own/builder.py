"""Making a user's network again and again, always the same and never shared."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from fedeeg.digest import digest_of
from models.own import privacy, trials
from models.own.faults import NetworkError, explaining
from models.own.network import OwnNetwork, Traits
from models.own.sources import Source, called, copied, overlap
from models.randomness import seeded
from models.spec import ModelSpec
from models.weights import get_weights, set_weights

# Constants do not travel, so those that are drawn at random must be drawn alike everywhere.
# Approved studies rely on it.
_CONSTANTS_SEED = 0


@contextmanager
def with_gradients() -> Iterator[None]:
    """In single precision. A notebook may have switched them off, or made double the default."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(before)


class Builder:
    """An `Architecture`'s build. Each kind of trial runs once for a spec."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._traits, self._is_shared = cache(self._tried), cache(self._shares)
        self._is_vectorisable = cache(self._tried_privately)

    def __call__(self, spec: ModelSpec, *, opacus: bool = False) -> OwnNetwork:
        """`opacus` asks for one that can train privately, and raises NetworkError if it cannot."""
        traits = self._traits(spec)
        if opacus:
            traits = replace(traits, is_vectorisable=self._is_vectorisable(spec))
        return self._made(spec, traits)

    def require_private(self, spec: ModelSpec) -> None:
        self._is_vectorisable(spec)

    def traits(self, spec: ModelSpec) -> Traits:
        return self._traits(spec)

    def drawn(self, spec: ModelSpec, seed: int) -> OwnNetwork:
        """With the first weights that this seed gives. An instance keeps its own."""
        model, other = self(spec), self._made(spec, self._traits(spec), seed)
        with explaining("The network's layers depend on the seed", "Give them fixed sizes."):
            set_weights(model, get_weights(other))
        return model

    def digest(self, spec: ModelSpec) -> str:
        """Of its layers, its values and what training does to it, since it has no version."""
        with with_gradients():
            model = trials.rehearsed(trials.opened(self(spec)), spec)
        values = trials.snapshot(model) | {"": trials.output(model, trials.noise(spec))}
        kinds = [f"{name} {type(layer).__name__}" for name, layer in model.named_modules()]
        raw = (v.to_dense().contiguous().flatten().view(torch.uint8) for v in values.values())
        return digest_of([*kinds, *sorted(model.weight_names), *(v.numpy() for v in raw)])

    @with_gradients()
    def _tried(self, spec: ModelSpec) -> Traits:
        with explaining("The network could not be tried out"):
            return trials.traits_of(partial(self._made, spec), spec)

    @with_gradients()
    def _tried_privately(self, spec: ModelSpec) -> bool:
        with explaining("The network could not be tried out for privacy"):
            privacy.require_private(partial(self, spec), spec)
            return privacy.is_vectorisable(self(spec), spec)

    def _shares(self, spec: ModelSpec) -> bool:
        """What is new each time is not copied, since a copy's lambdas still reach the original."""
        first = called(self._source, spec)
        _require_proper_ties(first)
        return overlap(first, called(self._source, spec))

    @with_gradients()
    def _made(self, spec: ModelSpec, traits: Traits, seed: int = _CONSTANTS_SEED) -> OwnNetwork:
        with seeded(seed):
            is_shared = self._is_shared(spec)
        with seeded(seed), explaining("The network could not be prepared"):
            network = called(self._source, spec)
            network = (copied(network) if is_shared else network).cpu()
            if any(p.is_floating_point() and p.dtype != torch.float32 for p in _trained(network)):
                network.float()
            with torch.no_grad():  # lazy layers take their shape from this pass
                OwnNetwork(network, spec, Traits()).eval()(trials.noise(spec))
            for name, parameter in network.named_parameters():
                if is_lazy(parameter):
                    raise NetworkError(f"The network never uses its lazy {name}. Leave it out.")
                parameter.data, parameter.grad = parameter.data.contiguous(), None
            return OwnNetwork(network, spec, traits).eval()


def _trained(network: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in network.parameters() if parameter.requires_grad]


def _require_proper_ties(network: nn.Module) -> None:
    names: dict[int, str] = {}
    for name, parameter in network.named_parameters():
        if is_lazy(parameter) or not (parameter.requires_grad and parameter.data_ptr()):
            continue
        if (first := names.setdefault(parameter.data_ptr(), name)) != name:
            raise NetworkError(
                f"The parameters {first} and {name} are two names for the same memory, which a "
                "copy would separate. Tie them as b.weight = a.weight, or clone one."
            )
