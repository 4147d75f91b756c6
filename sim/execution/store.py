"""Finished folds on disk, each named by a hash of everything that decided it."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy
import torch

from fedeeg.atomic import write_atomically
from fedeeg.digest import digest_of
from sim.evaluation.digests import code_digest, network_digest, start_digest, versions
from sim.evaluation.experiment import Experiment, Outcome
from sim.evaluation.protocols import Fold
from study.schema import Arm

FORMAT = "1"
_ARRAYS = [field.name for field in fields(Outcome) if field.name != "weights"]


def _content_digest(arrays: dict[str, np.ndarray]) -> str:
    """A digest of the arrays' names, dtypes, shapes and values."""
    return digest_of(part for key in sorted(arrays) for part in (key, arrays[key]))


class FoldStore:
    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.folder = folder
        self._common = digest_of([
            FORMAT,
            experiment.study.shared_json(),
            experiment.simulation.protocol,
            experiment.device,
            experiment.runtime,
            str(experiment.keeps_weights),
            start_digest(experiment) or "",
            json.dumps([experiment.homes, versions()], sort_keys=True),
            experiment.windows.digest,
            code_digest(),
            experiment.own.digest,
            *network_digest(experiment.study),
        ])  # fmt: skip

    def _path(self, fold: Fold, arm: Arm) -> Path:
        splits = [index for split in fold.adaptations for index in (split.train, split.test)]
        parts = [self._common, arm, fold.name, *fold.train]
        key = digest_of([*parts, *fold.train.values(), fold.test, *splits])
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
