"""What is said when a saved model is applied wrongly from Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from fedeeg.errors import InputError

_VOLTS = 2e-4  # the spread of 200 µV in volts, and of no EEG in µV


def require_network(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise InputError(
            f"model is a network, and not a {type(model).__name__}. Give load_model(path).build()."
        )


def require_windows(model: nn.Module, signals: Any, reference: Any) -> None:
    """Only a saved model knows what it takes."""
    require_network(model)
    if not (saved := getattr(model, "saved_signal", None)):
        return
    if reference is None and saved["alignment"] != "none":
        raise InputError(
            "This model was trained on aligned windows. Give the same person's as reference, "
            "which may be signals itself."
        )
    for name, given in {"signals": signals, "reference": reference}.items():
        if name == "reference" and given is None:
            continue
        shape, channels = tuple[int, ...](getattr(given, "shape", ())), saved["channels"]
        if len(shape) != 3 or not shape[0] or shape[1] != len(channels):
            raise InputError(
                f"{name} must be an array of shape (windows, {len(channels)}, samples), on the "
                f"channels {', '.join(channels)}. It is a {type(given).__name__} of shape {shape}."
            )
        if 0 < np.median(np.std(np.asarray(given[:16]), axis=2)) < _VOLTS and reference is None:
            raise InputError(f"{name} seems to be in volts. Multiply it by 1e6, for µV.")


@contextmanager
def explaining_inputs(model: nn.Module) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        if isinstance(error, torch.OutOfMemoryError) or not hasattr(model, "saved_signal"):
            raise
        raise InputError(
            f"The model cannot take these inputs ({error}). Give what model_inputs makes of "
            "windows that are as long as those that it was trained on."
        ) from error
