"""Finished folds on disk, each named by a hash of everything that decided it."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import fields
from importlib import metadata
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy
import torch

from models.atomic import write_atomically
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study.schema import Arm

FORMAT = "1"
_ARRAYS = [field.name for field in fields(Outcome) if field.name != "weights"]
_LIBRARIES = ("torch", "flwr", "numpy", "scipy", "mne")
# The code between windows and predictions. The code before it shows in the windows themselves.
_CODE = (
    "models/**/*.py",
    "study/*.py",
    "study/privacy/*.py",
    "client/*.py",
    "client/adaptation/*.py",
    "client/privacy/*.py",
    "server/*.py",
    "sim/grid.py",
    "sim/evaluation/arms.py",
    "sim/evaluation/trainers.py",
)


def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


def _digest(parts: Iterable[str | bytes | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).view(np.uint8).data)
        else:
            digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def code_digest() -> str:
    root = Path(__file__).parents[2]
    return _digest(path.read_bytes() for pattern in _CODE for path in sorted(root.glob(pattern)))


def data_digest(experiment: Experiment) -> str:
    return _digest(getattr(experiment.windows, field.name) for field in fields(experiment.windows))


def start_digest(experiment: Experiment) -> str | None:
    start = experiment.study.model.start_from
    return hashlib.sha256(Path(start).read_bytes()).hexdigest() if start else None


def _content_digest(arrays: dict[str, np.ndarray]) -> str:
    return _digest(part for key in sorted(arrays) for part in (key, arrays[key]))


class FoldStore:
    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder = folder
        self._common = _digest([
            FORMAT,
            experiment.study.shared_json(),
            experiment.simulation.protocol,
            experiment.device,
            experiment.runtime,
            str(experiment.keeps_weights),
            start_digest(experiment) or "",
            json.dumps([experiment.homes, versions()], sort_keys=True),
            data_digest(experiment),
            code_digest(),
        ])  # fmt: skip

    def _path(self, fold: Fold, arm: Arm) -> Path:
        splits = [index for split in fold.adaptations for index in (split.train, split.test)]
        parts = [self._common, arm, fold.name, *fold.train]
        key = _digest([*parts, *fold.train.values(), fold.test, *splits])
        return self.folder / f"{arm}-{key[:32]}.safetensors"

    def save(self, fold: Fold, arm: Arm, outcome: Outcome) -> None:
        arrays = {name: getattr(outcome, name) for name in _ARRAYS}
        arrays |= {f"weights/{key}": value.numpy() for key, value in outcome.weights.items()}
        header = json.dumps({"format": int(FORMAT), "sha256": _content_digest(arrays)})
        write_atomically(self._path(fold, arm), safetensors.numpy.save(arrays, {"fedeeg": header}))

    def load(self, fold: Fold, arm: Arm) -> Outcome | None:
        """None if the fold has not finished, or if its file is damaged: it is then run again."""
        try:
            with safetensors.safe_open(self._path(fold, arm), framework="np") as file:
                arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
                if json.loads(file.metadata()["fedeeg"])["sha256"] != _content_digest(arrays):
                    return None
        except (FileNotFoundError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
            return None
        named = {name: arrays.pop(name) for name in _ARRAYS}
        weights = {key.removeprefix("weights/"): torch.tensor(v) for key, v in arrays.items()}
        return Outcome(**named, weights=weights)
