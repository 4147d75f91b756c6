"""Baselines."""

from collections.abc import Callable

from torch import nn

NETWORKS: dict[str, Callable[..., nn.Module]] = {}
