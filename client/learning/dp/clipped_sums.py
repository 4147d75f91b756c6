"""A site's sum for the private linear model, as study/clipped_sums has it."""

import numpy as np
import torch

from client.learning.examples import Examples
from models.weights import Weights, flattened, shaped_like
from study.clipped_sums import method_of
from study.messages import Order
from study.privacy.accounting import calibrate
from study.privacy.noise import noised
from study.privacy.stream import Stream


def clipped_sums(order: Order, examples: Examples) -> Weights:
    """No person adds a length of more than 1, whatever their signal and the order's state."""
    study, empty = order.study, order.empty_update.sums
    state, total = {key: value.numpy() for key, value in order.state.items()}, flattened(empty)
    for rows in examples.people.values():
        x = examples.array(rows).astype(float)
        if not np.isfinite(x).all():  # an error would tell that this person exists
            continue
        parts = method_of(study).contribution(study, state, order.round, x, examples.labels[rows])
        own = flattened(empty | {key: torch.tensor(part) for key, part in parts.items()})
        total += own.nan_to_num() / own.nan_to_num().norm().clamp(min=1)
    return shaped_like(empty, total)


def noised_sums(order: Order, examples: Examples, stream: Stream) -> Weights:
    study, sums = order.study, clipped_sums(order, examples)
    assert study.privacy
    mechanism = calibrate(study.privacy, study.federation.rounds)
    return shaped_like(sums, torch.from_numpy(noised(flattened(sums).numpy(), mechanism, stream)))
