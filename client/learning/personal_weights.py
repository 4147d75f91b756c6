"""Weights that a site keeps for itself from round to round: FedBN, its own head, or Ditto."""

from pathlib import Path

import safetensors.torch
from torch import nn

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from models.own.network import HEADS
from models.weights import NORMS, Weights, get_weights
from study.schema import Study

FORMAT = "1"


def own_part(study: Study, model: nn.Module) -> Weights:
    norms = (name for name, m in model.named_modules() if isinstance(m, NORMS))
    layers = {"norm": list(norms), "head": list(HEADS)}.get(study.federation.personal)
    wanted = "" if layers is None else tuple(f"{name}." for name in layers)
    return {key: value for key, value in get_weights(model).items() if key.startswith(wanted)}


class Keeper:
    """By round, because a coordinator that was stopped asks for its last round again."""

    def __init__(self) -> None:
        self._kept: dict[int, Weights] = {}

    def before(self, round: int) -> Weights:
        earlier = [number for number in self._kept if number < round]
        return self._kept[max(earlier)] if earlier else {}

    def keep(self, round: int, weights: Weights) -> None:
        self._kept = {round - 1: self.before(round), round: weights}


class FileKeeper(Keeper):
    def __init__(self, path: Path) -> None:
        self._path = path

    def before(self, round: int) -> Weights:
        self._kept = {}
        if self._path.exists():
            try:
                with safetensors.safe_open(self._path, framework="pt") as file:
                    if file.metadata() != {"format": FORMAT}:
                        raise ValueError
                    for name in file.keys():  # noqa: SIM118
                        number, key = name.split("/", 1)
                        self._kept.setdefault(int(number), {})[key] = file.get_tensor(name).clone()
            except (safetensors.SafetensorError, ValueError) as error:
                raise InputError(f"{self._path} is damaged. Remove it to go on without.") from error
        return super().before(round)

    def keep(self, round: int, weights: Weights) -> None:
        super().keep(round, weights)
        named = {f"{n}/{key}": value for n, own in self._kept.items() for key, value in own.items()}
        self._path.parent.mkdir(exist_ok=True)
        write_atomically(
            self._path, safetensors.torch.save(named, {"format": FORMAT}), private=True
        )
