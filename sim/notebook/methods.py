"""A researcher's strategy and adaptation method, as every fold will call them."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from flwr.serverapp.strategy import Strategy
from torch import nn

from client.learning.calibration import Adapt
from fedeeg.errors import InputError, own_code
from models.own.network import OwnNetwork
from models.own.trials import are_probabilities
from server.own_strategy.rules import layers
from study.schema import Study
from study.seeds import seeded


def strategy_maker(given: Any) -> Callable[[], Strategy]:
    """From a class, a factory or an instance. What one fold's strategy learned reaches no other."""

    def made() -> Strategy:
        name = getattr(given, "__name__", type(given).__name__)
        with own_code(f"Making the strategy {name}"):
            found = given() if callable(given) and not isinstance(given, Strategy) else given
        if not isinstance(found, Strategy):
            is_legacy = hasattr(found, "aggregate_fit")
            kind = "one of Flower's older interface" if is_legacy else f"a {type(found).__name__}"
            raise InputError(
                "strategy is a strategy of flwr.serverapp.strategy, its class, or a function that "
                f"makes one, and this gives {kind}."
            )
        return found

    def copied() -> Strategy:
        with own_code("Copying the strategy for a fold"):
            return copy.deepcopy(made())

    first, second = layers(made()), layers(made())
    return copied if {*map(id, first)} & {*map(id, second)} else made


def adapter(given: Any, study: Study) -> Adapt:
    try:
        inspect.signature(given).bind("model", "inputs")
    except (TypeError, ValueError):
        raise InputError(
            "adapt is a function of two arguments, a network and one person's inputs. The built-in "
            "methods are keys of adaptation={...}."
        ) from None
    if study.simulation and study.simulation.protocol in ("adaptive", "intra"):
        raise InputError(
            f"adapt is for people without labels, and {study.simulation.protocol} trains on "
            "theirs. Use kfold, loso, holdout or leave-site-out."
        )
    if study.adaptation.calibration == "causal":
        raise InputError("adapt sees a person's windows at once, so it cannot be causal.")

    def adapt(model: nn.Module, inputs: np.ndarray, seed: int) -> nn.Module:
        model = copy.deepcopy(model).eval()  # a frozen base is shared with everyone else
        with seeded(seed):
            # Windows often come class by class, so their order would give the labels away.
            own = torch.tensor(inputs)[torch.randperm(len(inputs))].to(
                next(model.parameters()).device
            )
            # The method knows its own network's layers by their names, and nothing of our wrapper.
            network = model.network if isinstance(model, OwnNetwork) else model
            with own_code("adapt"):
                adapted = given(network, own)
        if not isinstance(adapted := network if adapted is None else adapted, nn.Module) or not any(
            True for _ in adapted.parameters()
        ):
            raise InputError("adapt must change the network in place, or return one with weights.")
        with own_code("The network that adapt gave"), torch.no_grad():
            if isinstance(model, OwnNetwork):
                adapted = _wrapped(adapted, model, own[:2])
            logits = adapted.eval()(own[:2])
            if logits.shape != (len(own[:2]), len(study.classes)) or not logits.isfinite().all():
                raise InputError(
                    "After adapt, the network must give a finite logit for each class."
                )
        return adapted

    return adapt


def _wrapped(network: nn.Module, model: OwnNetwork, inputs: torch.Tensor) -> OwnNetwork:
    """`model` around the adapted network, which may have gained or lost a softmax."""
    model.network, model.traits = network, replace(model.traits, gives_probabilities=False)
    is_softened = are_probabilities(model.eval()(inputs).cpu())
    model.traits = replace(model.traits, gives_probabilities=is_softened)
    return model
