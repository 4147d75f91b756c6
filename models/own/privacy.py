"""What private training asks of a user's network, and each window's gradient.

Formulas for each kind of layer go silently wrong beside in-place steps, tied weights or a batch on
another axis. Here the network only ever sees one window, so no other can reach its gradient.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor
from torch.nn import functional

from models.own import trials
from models.own.faults import NetworkError, differs, explaining, first_place
from models.own.network import OwnNetwork, Traits
from models.spec import ModelSpec
from models.weights import Weights, flattened, trained_parameters

_UNCOVERED = "which privacy does not cover"


def require_private(make: Callable[[], OwnNetwork], spec: ModelSpec) -> None:
    """Raises NetworkError if one window can affect another's output, or what the network stores."""
    x, first, second = trials.noise(spec), trials.opened(make()), trials.opened(make())
    for training in (False, True):
        trials.output(first.train(training), x)
        trials.output(second.train(training), 3 * x + 1)
    stored = trials.changed(trials.snapshot(first), trials.snapshot(second))
    trials.require_apart(first, x, f"when it trains, {_UNCOVERED}")
    for key in stored:
        raise NetworkError(
            f"The network stores something of its windows in {first.in_words(key)}, {_UNCOVERED}. "
            "Use a layer that keeps no statistics, such as nn.GroupNorm."
        )
    for key in sorted(first.traits.statistics):
        raise NetworkError(
            f"Private training changes a network only by noised gradients, so it would never "
            f"update {first.in_words(key)}. Leave that out."
        )
    if first.traits.is_random:
        bare = OwnNetwork(first.network, spec, Traits()).eval()
        place = first_place(differs, trials.trace(bare, x, 0), trials.trace(bare, x, 1))
        raise NetworkError(
            f"The network draws random numbers in evaluation mode, in {place}, {_UNCOVERED}. "
            "Give dropout training=self.training."
        )


def is_vectorisable(model: OwnNetwork, spec: ModelSpec) -> bool:
    """Whether the quick way gives the gradients that autograd gives for each window alone."""
    x = trials.noise(spec)
    y = torch.arange(len(x)) % spec.n_outputs
    slow = _one_by_one(trials.opened(model).eval(), x, y)
    for key, gradients in slow.items():
        if not gradients.isfinite().all():
            raise NetworkError(
                f"Autograd gives no finite gradient of one window for {model.in_words(key)}. The "
                "network must be able to train on a single window, in evaluation mode."
            )
    try:
        quick = _vectorised(model, x, y)
    except Exception:  # recurrent layers, and steps that depend on a value
        return False
    floor = 1e-6 * float(flattened(slow).abs().max())  # some are zero but for rounding
    return all((quick[k] - v).abs().max() <= 1e-4 * v.abs().max() + floor for k, v in slow.items())


def window_gradients(model: OwnNetwork, x: Tensor, y: Tensor) -> Weights:
    """For each trained parameter (n, ...), from windows (n, n_chans, n_times) and classes (n,).

    A window on which the network fails gets NaN, since an error would tell that it exists.
    """
    if model.traits.is_vectorisable:
        with suppress(NetworkError):
            return _vectorised(model, x, y)
    return _one_by_one(model, x, y)


def _one_by_one(model: OwnNetwork, x: Tensor, y: Tensor) -> Weights:
    trained = trained_parameters(model)
    found = {key: p.new_full((len(x), *p.shape), torch.nan) for key, p in trained.items()}
    # cuDNN's recurrent layers have no gradient in evaluation mode.
    with torch.backends.cudnn.flags(enabled=False):
        for row in range(len(x)):
            with suppress(NetworkError), explaining("A window's gradient failed"):
                loss = functional.cross_entropy(model(x[row, None]), y[row, None])
                own = torch.autograd.grad(loss, list(trained.values()), materialize_grads=True)
                for key, gradient in zip(trained, own, strict=True):
                    found[key][row] = gradient
    return found


def _vectorised(model: OwnNetwork, x: Tensor, y: Tensor) -> Weights:
    def loss(values: Weights, window: Tensor, label: Tensor) -> Tensor:
        logits = torch.func.functional_call(model, values, window[None])
        return functional.cross_entropy(logits, label[None])

    values = {key: parameter.detach() for key, parameter in trained_parameters(model).items()}
    with warnings.catch_warnings(action="ignore"):  # that some steps are not vectorised
        return torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(values, x, y)
