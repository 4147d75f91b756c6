"""The saved model: one safetensors file with the weights and all that is needed to use them."""

import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from pydantic import BaseModel, ValidationError
from torch import Tensor, nn

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError, in_file
from models.own.faults import differs
from models.own.network import OwnNetwork
from models.own.saving import response, restore
from models.own.sources import Source
from models.registry import MODELS, OWN, Architecture, build_model, builder_of, own_architecture
from models.spec import ModelSpec
from models.tuning import tuned
from models.weights import Weights, all_finite, live_weights, same_shapes, set_weights

FORMAT = 1
_WHITENER = "fedeeg/whitener"  # among the tensors; no weight's name has a slash
_RESPONSE = "fedeeg/response"  # by which a network that was given in Python is known again


@dataclass(frozen=True, kw_only=True)
class SavedModel:
    spec: ModelSpec
    weights: Weights
    preprocessing: dict[str, Any]  # the study's [signal] table
    origin: dict[str, Any] = field(default_factory=dict)  # what it was trained on
    # A personalised model's alignment, for `aligned_inputs`. Such a model is used as it is: it is
    # not aligned or adapted again.
    whitener: Tensor | None = None
    # Makes a network that was given in Python, also once `evaluate` has returned.
    own: Architecture | None = field(default_factory=lambda: MODELS.get(OWN), repr=False)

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
        given = self.own if self.spec.name == OWN else None
        model = build_model(self.spec, opacus=opacus, given=given)
        if isinstance(model, OwnNetwork):
            restore(model, self.weights)
        else:
            set_weights(model, self.weights)
        model = tuned(model, self.spec)
        model.preprocessing = model.saved_signal = self.preprocessing  # type: ignore[assignment]
        return model.eval()

    def to_bytes(self) -> bytes:
        header = _Header(
            format=FORMAT, model=self.spec, preprocessing=self.preprocessing, origin=self.origin
        )
        own = {} if self.whitener is None else {_WHITENER: self.whitener.double().contiguous()}
        if self.spec.name == OWN:
            own[_RESPONSE] = response(self.build(), self.spec).contiguous()
        text = header.model_dump_json(exclude=None if self.spec.package else {"model": {"package"}})
        # One entry, because safetensors writes several in a random order.
        return safetensors.torch.save(self.weights | own, {"fedeeg": text})


class _Header(BaseModel):
    format: int
    model: ModelSpec
    preprocessing: dict[str, Any]
    origin: dict[str, Any]


def save_model(saved: SavedModel, path: Path | str) -> None:
    write_atomically(Path(path), saved.to_bytes())


def load_model(path: Path | str, network: Source | None = None) -> SavedModel:
    """Read a saved model, and check its weights against the network that it names.

    Parameters
    ----------
    path : str or Path
        A safetensors file that fedeeg wrote, as a holdout run does.
    network : class, callable, torch.nn.Module or None
        The network that `evaluate` was given, if the model has one. A file holds no code.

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
        If the file is missing, damaged, not saved by fedeeg, or in a newer format, or if its
        network was not given, is another one, or is in a package that is not installed.
    """
    if not (isinstance(path, str | PathLike) and Path(path).is_file()):
        raise InputError(
            f"There is no model file at {path}. A finished study writes one, and so does a "
            "simulation with --protocol holdout."
        )
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            fields = json.loads((file.metadata() or {})["fedeeg"])
            weights = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if fields["format"] > FORMAT:
            raise InputError(f"{path} has model format {fields['format']}. Upgrade fedeeg.")
        if "base" in fields:
            raise InputError(
                f"{path} is a pretrained base, which cannot predict yet. Fine-tune it first, with "
                "--start-from."
            )
        header = _Header.model_validate(fields)
    except (safetensors.SafetensorError, json.JSONDecodeError, ValidationError) as error:
        raise InputError(f"{path} is damaged or is not a model file. Copy it again.") from error
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} was not saved by fedeeg: it does not name its model.") from error
    whitener, known = weights.pop(_WHITENER, None), weights.pop(_RESPONSE, None)
    if whitener is not None and not _fits(whitener, header.model):
        raise InputError(f"{path} is damaged: its alignment does not fit it. Copy it again.")
    saved = SavedModel(
        spec=header.model,
        weights=weights,
        preprocessing=header.preprocessing,
        origin=header.origin,
        whitener=whitener,
        own=None if network is None else own_architecture(network),
    )
    if saved.spec.name == OWN:
        _require_own(saved, known, path)
    elif network is not None:
        raise InputError(f"{path} names its network, {saved.spec.name!r}, so leave out network.")
    elif not _has_its_weights(saved, path):
        raise InputError(
            f"{path} is damaged: its weights are not those of a {header.model.name}. Copy it again."
        )
    return saved


def _has_its_weights(saved: SavedModel, path: Path | str) -> bool:
    with in_file(Path(path)):
        if builder_of(saved.spec):
            return _built(saved) is not None
    with torch.device("meta"):  # shapes only, so that a header's absurd sizes cost nothing
        expected = live_weights(build_model(saved.spec))
    return same_shapes(saved.weights, expected) and all_finite(saved.weights)


def _built(saved: SavedModel) -> nn.Module | None:
    try:
        return saved.build()
    except InputError:
        raise
    except ValueError:
        return None


def _require_own(saved: SavedModel, known: Tensor | None, path: Path | str) -> None:
    if not saved.own:
        raise InputError(
            f"{path} has a network that was given in Python, and a model file holds no code. Give "
            "it again, as in fedeeg.load_model(path, network=Net). To use a network in commands, "
            "publish it as a plug-in and train it by that name."
        )
    if (model := _built(saved)) is None:
        why = "its layers have other names or sizes"
    elif known is None or differs(known, response(model, saved.spec), 1e-3):
        why = "with the same weights it gives other outputs"
    else:
        return
    raise InputError(
        f"This is not the network that {path} was trained with: {why}. Give the same one, with "
        "the same settings."
    )


def _fits(whitener: Tensor, spec: ModelSpec) -> bool:
    """Whether it is finite float64, and (n_chans, n_chans) or (n_bands, n_chans, n_chans)."""
    square = whitener.ndim in (2, 3) and whitener.shape[-2:] == (spec.n_chans, spec.n_chans)
    return square and whitener.dtype == torch.float64 and bool(whitener.isfinite().all())
