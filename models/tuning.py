"""A network of which only the end is trained. The rest is frozen, so it is run once a window."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from fedeeg.errors import InputError
from models.spec import ModelSpec

_BATCH = 32  # windows. Of a large image, one is enough to fill the cores


class Tuned(nn.Module):
    """Its own weights are those that train. It takes windows, or their `frozen` outputs."""

    def __init__(self, network: nn.Module, spec: ModelSpec) -> None:
        """The `network` is not changed, so many can share it."""
        super().__init__()
        self.is_head = spec.tune == "head"
        whole: Any = copy.copy(network.eval())
        whole._modules = dict(whole._modules)
        for name in _tuned_layers(network, spec):
            whole.add_module(name, layer := copy.deepcopy(network.get_submodule(name)))
            self.add_module(name, layer)
        self._whole = (whole,)  # in a tuple, so that its frozen layers are not this module's

    @property
    def whole(self) -> Any:
        return self._whole[0]

    @torch.no_grad()
    def frozen(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times) to features (n, n_features), or to 4D maps."""
        size = 1 if getattr(self.whole, "image", None) else _BATCH
        outputs = self._features if self.is_head else self.whole.encode
        return torch.cat([outputs(part.cpu()) for part in x.split(size)]).contiguous()

    def _features(self, x: Tensor) -> Tensor:
        headless = copy.copy(self.whole)
        headless._modules = headless._modules | {"classifier": nn.Identity()}
        return headless(x)

    def forward(self, x: Tensor) -> Tensor:
        """From windows (n, n_chans, n_times), or their `frozen` outputs, to logits."""
        x = self.frozen(x).to(x.device) if x.ndim == 3 else x
        return self.whole.classifier(x if self.is_head else self.whole.decode(x))


def _tuned_layers(network: nn.Module, spec: ModelSpec) -> list[str]:
    if spec.tune == "head":
        return ["classifier"]
    if not (first := getattr(network, "first", ())) or getattr(network, "has_pairs", False):
        raise InputError(
            f"{spec.name} with the preset {spec.preset} has no last blocks to tune apart. Set "
            'model.tune to "head" or "all".'
        )
    return [name for name, _ in network.named_children() if name not in first]


def tuned(network: nn.Module, spec: ModelSpec) -> nn.Module:
    """The part of the network that trains."""
    return network if spec.tune == "all" else Tuned(network, spec)


def whole_of(model: nn.Module) -> nn.Module:
    return model.whole if isinstance(model, Tuned) else model
