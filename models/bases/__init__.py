"""A base: pretrained weights to fine-tune. Studies name one by the SHA-256 of its file.

The files in this folder are the default bases. Stored studies need them, so they never change.
"""

import hashlib
import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import safetensors
import safetensors.torch
from pydantic import BaseModel, ConfigDict, ValidationError

from fedeeg.atomic import write_atomically
from fedeeg.cache import cache_root
from fedeeg.digest import digest_of
from fedeeg.errors import InputError
from models.file import SavedModel, load_model
from models.spec import Norm
from models.weights import Weights, all_finite

FORMAT = 1
FILE_NAME = "base.safetensors"
_SHIPPED = Path(__file__).parent
DEFAULTS = {name: _SHIPPED / f"{name}-1.safetensors" for name in ("cnn3d", "camnn", "secnn-lstm")}


class Provenance(BaseModel):
    """What a base is, and what it has seen."""

    model_config = ConfigDict(frozen=True)

    name: str
    presets: tuple[str, ...]  # that its weights fit. The first is for tasks, the last for people
    norm: Norm = "batch"
    sfreq: float | None = None  # the only rate that it reads
    tune: Literal["head", "last"] = "head"  # by default
    saw: str  # in words
    public: bool  # whether all of that may be shown to anyone
    subjects: dict[str, list[str]] = {}  # of public data sets, by data set
    recordings: list[str] | None = []  # their digests. None if it does not say


@dataclass(frozen=True, kw_only=True)
class Base:
    about: Provenance
    weights: Weights
    sha256: str = ""
    model: SavedModel | None = None  # if it is a trained model, which fixes the signal too

    def to_bytes(self) -> bytes:
        header = {"format": FORMAT, "base": self.about.model_dump(mode="json")}
        header["sha256"] = _checksum(self.weights, header["base"])
        return safetensors.torch.save(self.weights, {"fedeeg": json.dumps(header)})


def _checksum(weights: Weights, about: object) -> str:
    tensors = (part for key in sorted(weights) for part in (key, weights[key].numpy()))
    return digest_of([json.dumps(about, sort_keys=True), *tensors])


def file_in(path: str | Path) -> Path:
    """A folder that `pretrain` or a holdout run wrote stands for its file."""
    inside = (Path(path, name) for name in (FILE_NAME, "model.safetensors"))
    return next((file for file in inside if file.is_file()), Path(path))


def open_base(path: str | Path) -> Base:
    """Of a base's file, or of a saved model's."""
    if not (path := file_in(path)).is_file():
        raise InputError(
            f"There is no model file at {path}. A holdout run or fedeeg-sim pretrain writes one."
        )
    stat = path.stat()
    return _opened(path, (stat.st_size, stat.st_ctime_ns))


@lru_cache(8)
def _opened(path: Path, version: object) -> Base:
    damaged = InputError(f"{path} is damaged or is not a model file. Copy it again.")
    sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {}).get("fedeeg", "{}"))
            weights = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if "base" not in header:
            return _from_model(load_model(path), sha256)
        if header["format"] > FORMAT:
            raise InputError(f"{path} has base format {header['format']}. Upgrade fedeeg.")
        if header["sha256"] != _checksum(weights, header["base"]) or not all_finite(weights):
            raise damaged
        return Base(about=Provenance.model_validate(header["base"]), weights=weights, sha256=sha256)
    except (safetensors.SafetensorError, json.JSONDecodeError, ValidationError) as error:
        raise damaged from error
    except (KeyError, TypeError) as error:
        raise damaged from error


def _from_model(model: SavedModel, sha256: str) -> Base:
    spec, origin = model.spec, model.origin
    earlier: dict[str, Any] = origin.get("base", {})
    # Only a public data set's people are named, and a personalised model has heard one more.
    is_public = origin.get("dataset") in origin.get("subjects", {}) or origin.get("synthetic")
    saw = f"the data set {origin.get('dataset')}" if is_public else "recordings that may be private"
    saw += " and one person's own" * ("personalised" in origin)
    about = Provenance(
        name=spec.name,
        presets=(spec.preset,),
        norm=spec.norm,
        sfreq=spec.sfreq,
        saw=saw + (f", and before that {earlier['saw']}" if "saw" in earlier else ""),
        public=bool(is_public)
        and "personalised" not in origin
        and earlier.get("public", not earlier),
        subjects=origin.get("subjects", {}),
        recordings=origin.get("recordings"),
    )
    return Base(about=about, weights=model.weights, sha256=sha256, model=model)


def _stored(sha256: str) -> Path:
    return cache_root() / "bases" / f"{sha256}.safetensors"


def keep_base(path: str | Path) -> Base:
    """Copies it to where `find_base` looks, in this process and in others."""
    base = open_base(path)
    if not find_base(base.sha256):
        _stored(base.sha256).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(_stored(base.sha256), file_in(path).read_bytes(), private=True)
    return base


def find_base(sha256: str) -> Base | None:
    """Among those that come with fedeeg, and those that were kept."""
    for path in (_stored(sha256), *sorted(_SHIPPED.glob("*.safetensors"))):
        try:
            if path.exists() and (base := open_base(path)).sha256 == sha256:
                return base
        except InputError:
            continue  # a damaged copy is no copy
    return None
