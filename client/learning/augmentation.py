"""Random changes to a training batch that should not change its classes."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from client.learning.examples import Examples
from study.schema import Training


def followers(examples: Examples) -> np.ndarray:
    """For each window, the next of the same subject and class, or else itself."""
    same = examples.labels[1:] == examples.labels[:-1]
    if examples.subjects is not None:
        same &= examples.subjects[1:] == examples.subjects[:-1]
    return np.arange(len(examples)) + np.append(same, False)


def cropped(x: Tensor, following: Tensor) -> Tensor:
    """Each window, slid by a random number of samples into the one that follows it.

    `x`, `following` and the result are (n, n_chans, n_times).
    """
    places = torch.randint(x.shape[2], (len(x), 1, 1)) + torch.arange(x.shape[2])
    return torch.cat([x, following], dim=2).take_along_dim(places.to(x.device), dim=2)


def augmented(
    x: Tensor, y: Tensor, shares: Tensor, training: Training, n_classes: int
) -> tuple[Tensor, Tensor]:
    """The batch, and each window's weighted targets. Draws are alike on any device.

    `x` is (n, n_chans, n_times) and keeps its shape. The class indices `y` and the weights `shares`
    are (n,), and the targets are (n, n_classes).
    """
    targets = functional.one_hot(y, n_classes) * shares[:, None]
    if training.time_shift:  # around the window's ends
        shifts = torch.randint(x.shape[2], (len(x), 1, 1)) + torch.arange(x.shape[2])
        x = x.take_along_dim(shifts.to(x.device) % x.shape[2], dim=2)
    if training.random_phase:  # the same in all channels, which keeps their cross-spectra
        turns = torch.rand(len(x), 1, x.shape[2] // 2 + 1).to(x.device)
        turns[..., 0] = turns[..., (x.shape[2] + 1) // 2 :] = 0  # these have no phase
        x = torch.fft.irfft(torch.fft.rfft(x) * torch.exp(2j * math.pi * turns), x.shape[2])
    if training.channel_dropout:
        x = x * (torch.rand(*x.shape[:2], 1) >= training.channel_dropout).to(x.device)
    if training.noise:
        x = x + training.noise * x.std() * torch.randn(x.shape).to(x.device)
    if training.mixup:
        own = torch.distributions.Beta(training.mixup, training.mixup).sample().item()
        x, targets = (own * both + (1 - own) * both.roll(1, 0) for both in (x, targets))
    return x, targets
