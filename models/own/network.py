"""A user's network, behind the interface that ours have."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from models.own.faults import NetworkError, differs, explaining
from models.randomness import seeded
from models.spec import ModelSpec
from models.weights import Weights, named_tensors

HEADS = ("classifier", "last_layer")


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What trials have shown."""

    head: str | None = None  # the layer that gives the logits, if one does
    head_reads: tuple[int, ...] = ()  # the shape of its input for one window
    is_head_plain: bool = False  # whether it is just its weight and any bias, to be solved for
    gives_probabilities: bool = False  # when it predicts
    trains_on_probabilities: bool = False
    needs_two: bool = False  # windows at once, as after a bare squeeze()
    is_random: bool = False  # even when it predicts
    is_vectorisable: bool = False  # whether vmap gives each window's gradient rightly
    statistics: frozenset[str] = frozenset()  # that training changes without a gradient
    scratch: frozenset[str] = frozenset()  # buffers that every pass overwrites


class OwnNetwork(nn.Module):
    """`network` is the user's. Its last layer is also `classifier` if plain, or else `last_layer`.

    Its weights are the trained parameters and the statistics. Everything else is constant.
    """

    def __init__(self, network: nn.Module, spec: ModelSpec, traits: Traits) -> None:
        super().__init__()
        if traits.head:  # first, so that its weights go by this name
            self.add_module(HEADS[not traits.is_head_plain], network.get_submodule(traits.head))
        self.network, self.n_outputs, self.traits = network, spec.n_outputs, traits
        for name, parameter in list(self.named_parameters()):
            if name in traits.statistics:  # strategies know a statistic by its being a buffer
                path, _, key = name.rpartition(".")
                delattr(layer := self.get_submodule(path), key)
                layer.register_buffer(key, parameter.detach())
        trained = {name for name, parameter in self.named_parameters() if parameter.requires_grad}
        self.weight_names = trained | traits.statistics

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to logits (n, n_classes)."""
        if self.traits.needs_two and x.shape[0] == 1:
            return self.forward(torch.cat([x, x]))[:1]
        failed = f"The network failed on windows of shape {tuple(x.shape)}"
        advice = "It must take (batch, channels, samples), with a batch of any size."
        fixed = seeded(0) if self.traits.is_random and not self.training else nullcontext()
        with explaining(failed, advice, self.network), fixed:
            y = self.network(x.clone())  # it may work in place, and folds share their inputs
        y = self._scores(y, x.shape[0])
        traits, trains = self.traits, self.network.training
        is_softened = traits.trains_on_probabilities if trains else traits.gives_probabilities
        return y.clamp(min=1e-30).log() if is_softened else y

    def _scores(self, y: object, count: int) -> Tensor:
        if not (isinstance(y, Tensor) and y.is_floating_point()):
            what = f"a tensor of {y.dtype}" if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise NetworkError(f"The network returns {what}. It must return the logits alone.")
        wanted = (count, self.n_outputs)
        if [n for n in y.shape if n != 1] != [n for n in wanted if n != 1]:
            raise NetworkError(
                f"For {count} windows the network returns the shape {tuple(y.shape)}. It must "
                f"return {wanted}: a logit for each of the {self.n_outputs} classes."
            )
        return y.reshape(wanted).float()

    def constants(self) -> Weights:
        """Frozen parameters, and buffers that nothing changes. They are not copies."""
        others = self.weight_names | self.traits.scratch
        return {key: value for key, value in named_tensors(self).items() if key not in others}

    def in_words(self, key: str) -> str:
        """A tensor's name as the user knows it."""
        start, _, rest = key.partition(".")
        path, _, last = (f"{self.traits.head}.{rest}" if start in HEADS else rest).rpartition(".")
        kind = type(self.get_submodule(key.rpartition(".")[0])).__name__
        return f"{last} of the layer {path} ({kind})" if path else f"{last} of {kind}"


class _FlatHead(nn.Module):
    def __init__(self, model: OwnNetwork) -> None:
        super().__init__()
        self.layer, self.reads = last_layer(model), model.traits.head_reads
        self.n_outputs = model.n_outputs

    def forward(self, features: Tensor) -> Tensor:
        return self.layer(features.reshape(-1, *self.reads)).flatten(1)


def last_layer(model: nn.Module) -> nn.Module:
    """Of any network, ours too."""
    return model.get_submodule(HEADS[not hasattr(model, "classifier")])


def head_of(model: nn.Module) -> nn.Module:
    """Any network's last layer, from features (n, n_hidden) to logits, even if it convolves."""
    return _FlatHead(model) if isinstance(model, OwnNetwork) else last_layer(model)


def n_outputs_of(model: nn.Module) -> int:
    """Of any network, or of its head."""
    if isinstance(model, OwnNetwork | _FlatHead):
        return model.n_outputs
    return len(getattr(model, "classifier", model).weight)  # type: ignore[arg-type]


@contextmanager
def watching_constants(model: nn.Module) -> Iterator[None]:
    """What only a longer training changes would stay at its site unnoticed."""
    if not isinstance(model, OwnNetwork):
        yield
        return
    before = {key: value.clone() for key, value in model.constants().items()}
    with explaining("The network failed in a step of training", network=model.network):
        yield
    for key, value in model.constants().items():
        if key not in before or differs(before[key], value):
            raise NetworkError(
                f"Training changed {model.in_words(key)}, which the first steps had left alone, "
                "so sites would not share it. Update it in every step, or never."
            )
