"""The step of private training: at a site with its own noise, and at the coordinator otherwise."""

from torch import Tensor


def descent(gradient: Tensor, learning_rate: float) -> Tensor:
    """What is taken off the weights (n_weights,), given the noised sum of clipped gradients.

    The usual divisor, the expected batch size, would give away the size of the data.
    """
    return learning_rate * gradient / gradient.square().mean().sqrt()
