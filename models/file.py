"""The saved model: one safetensors file with the weights and all that is needed to use them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from pydantic import BaseModel, ValidationError
from torch import Tensor, nn

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from models.registry import build_model
from models.spec import ModelSpec
from models.tuning import tuned
from models.weights import Weights, all_finite, live_weights, same_shapes, set_weights

FORMAT = 1
_WHITENER = "fedeeg/whitener"  # among the tensors; no weight's name has a slash


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    spec: ModelSpec
    weights: Weights
    preprocessing: dict[str, Any]  # the study's [signal] table
    origin: dict[str, Any] = field(default_factory=dict)  # what it was trained on
    # A personalised model's alignment, for `aligned_inputs`. Such a model is used as it is: it is
    # not aligned or adapted again.
    whitener: Tensor | None = None

    def build(self, *, opacus: bool = False) -> nn.Module:
        """The trained network, ready to predict.

        Parameters
        ----------
        opacus : bool
            If True, it is built of layers for which Opacus can give each window's gradient.

        Returns
        -------
        model : torch.nn.Module
            A new network in evaluation mode. It maps what `model_inputs` gives, of shape
            (n, n_chans, n_times) or (n, n_features), to logits of shape (n, n_classes).
        """
        model = build_model(self.spec, opacus=opacus)
        set_weights(model, self.weights)
        model = tuned(model, self.spec)
        model.preprocessing = self.preprocessing  # type: ignore[assignment]
        return model.eval()

    def to_bytes(self) -> bytes:
        header = _Header(
            format=FORMAT, model=self.spec, preprocessing=self.preprocessing, origin=self.origin
        )
        own = {} if self.whitener is None else {_WHITENER: self.whitener.double().contiguous()}
        # One entry, because safetensors writes several in a random order.
        return safetensors.torch.save(self.weights | own, {"fedeeg": header.model_dump_json()})


class _Header(BaseModel):
    format: int
    model: ModelSpec
    preprocessing: dict[str, Any]
    origin: dict[str, Any]


def save_model(saved: SavedModel, path: Path | str) -> None:
    write_atomically(Path(path), saved.to_bytes())


def load_model(path: Path | str) -> SavedModel:
    """Read a saved model, and check its weights against the network that it names.

    Parameters
    ----------
    path : str or Path
        A safetensors file that fedeeg wrote, as a holdout run does.

    Returns
    -------
    saved : SavedModel
        Its `build()` gives the network. `spec` has the channels, the classes, `sfreq` in Hz and
        `n_times` in samples, and `preprocessing` is the study's [signal] table. `whitener` is None
        unless the model was personalised with alignment, and then of shape (n_chans, n_chans) or
        (n_bands, n_chans, n_chans).

    Raises
    ------
    InputError
        If the file is missing, damaged, not saved by fedeeg, or in a newer format.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no model file at {path}. A holdout run writes one.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            fields = json.loads((file.metadata() or {})["fedeeg"])
            weights = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if fields["format"] > FORMAT:
            raise InputError(f"{path} has model format {fields['format']}. Upgrade fedeeg.")
        if "base" in fields:
            raise InputError(
                f"{path} is a base, which knows no classes. Fine-tune it first, with --start-from."
            )
        header = _Header.model_validate(fields)
    except (safetensors.SafetensorError, json.JSONDecodeError, ValidationError) as error:
        raise InputError(f"{path} is damaged or is not a model file. Copy it again.") from error
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} was not saved by fedeeg: it does not name its model.") from error
    whitener = weights.pop(_WHITENER, None)
    with torch.device("meta"):  # shapes only, so that a header's absurd sizes cost nothing
        expected = live_weights(build_model(header.model))
    if not (same_shapes(weights, expected) and all_finite(weights)):
        raise InputError(
            f"{path} is damaged: its weights are not those of a {header.model.name}. Copy it again."
        )
    if whitener is not None and not _fits(whitener, header.model):
        raise InputError(f"{path} is damaged: its alignment does not fit it. Copy it again.")
    return SavedModel(
        spec=header.model,
        weights=weights,
        preprocessing=header.preprocessing,
        origin=header.origin,
        whitener=whitener,
    )


def _fits(whitener: Tensor, spec: ModelSpec) -> bool:
    """Whether it is finite float64, and (n_chans, n_chans) or (n_bands, n_chans, n_chans)."""
    square = whitener.ndim in (2, 3) and whitener.shape[-2:] == (spec.n_chans, spec.n_chans)
    return square and whitener.dtype == torch.float64 and bool(whitener.isfinite().all())
