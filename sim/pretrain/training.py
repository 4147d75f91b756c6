"""The pretext task: telling each window's own band powers and coherency, which need no label."""

import itertools
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from models.networks.bases import BASES, GROUPS, SFREQ, BaseNetwork, ElectrodeConv, relative
from models.networks.tangent import tukey
from models.spec import ModelSpec
from models.weights import Weights, get_weights
from sim.pretrain.generated import Batch
from study.seeds import seeded

STEPS = 6000
SETTLING = 100  # batches that set the norms' statistics of a network that stays random
_LEARNING_RATE = 0.01
_EDGES = (2, 6, 9, 13, 20, 28, 38)  # of the bands, in Hz


def targets(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each band's mean log spectrum (n, groups, n_chans) and coherency (n, groups, 2 × n_pairs)."""
    _, n_chans, n_times = x.shape
    x = x - x.mean(dim=2, keepdim=True)
    x = x / (x.square().mean(dim=(1, 2), keepdim=True) + 1e-20).sqrt()
    spectra = torch.fft.rfft(x * tukey(n_times).float(), norm="ortho")
    rows, columns = torch.triu_indices(n_chans, n_chans, 1)
    levels, links = [], []
    for low, high in itertools.pairwise(math.ceil(edge * n_times / SFREQ) for edge in _EDGES):
        band = spectra[..., low:high]
        powers = band.real.square() + band.imag.square() + 1e-5
        levels.append((powers + 0.1 * powers.mean(dim=2, keepdim=True)).log().mean(dim=2))
        band = band / powers.sum(dim=2, keepdim=True).sqrt()
        coherency = (band @ band.mH)[:, rows, columns]
        links.append(torch.cat([coherency.real, coherency.imag], dim=1))
    return relative(torch.stack(levels, dim=1)), torch.stack(links, dim=1)


def loss(model: BaseNetwork, x: Tensor) -> Tensor:
    outputs, (powers, coherency) = model.features(x).unflatten(1, (GROUPS, -1)), targets(x)
    own, pairs = outputs.tensor_split([x.shape[1]], dim=2)
    of_pairs = (pairs - coherency).square().sum() / max(pairs.numel(), 1)  # one channel has none
    return (own - powers).square().mean() + of_pairs


def pretrain(name: str, batches: Iterable[Batch], steps: int, seed: int) -> Weights:
    """The weights of all but the head. Without steps they stay random, to compare with."""
    spec = ModelSpec(
        name=name, preset="base-pairs", channels=("Cz",), sfreq=SFREQ, n_times=256, classes=("",)
    )
    with seeded(seed):
        model = BASES[name](spec)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.01, fused=True)
    length = max(steps, SETTLING)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, length, pct_start=0.1)
    on_grid = [layer for layer in model.modules() if isinstance(layer, ElectrodeConv)]
    for channels, x in itertools.islice(batches, steps or SETTLING):
        for layer in on_grid:
            layer.place(channels)
        error = loss(model, x)
        if steps:
            optimizer.zero_grad()
            error.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
            optimizer.step()
            schedule.step()
    return {k: v for k, v in get_weights(model).items() if not k.startswith("classifier.")}
