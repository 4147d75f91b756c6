"""A study's last whole round, in one file that is replaced atomically."""

import hashlib
import json
from pathlib import Path

import safetensors
import safetensors.torch

from fedeeg.atomic import write_atomically
from fedeeg.errors import InputError
from models.weights import Weights, prefixed, under
from server.monitor.status import Progress
from server.rounds import Round

FORMAT = 1


def _digest(tensors: Weights, progress: object) -> str:
    digest = hashlib.sha256(json.dumps(progress, sort_keys=True).encode())
    for key in sorted(tensors):
        digest.update(key.encode() + tensors[key].numpy().tobytes())
    return digest.hexdigest()


def save_checkpoint(path: Path, last: Round, progress: Progress) -> None:
    tensors = prefixed("weights", last.weights) | prefixed("memory", last.memory)
    told = progress.model_dump(mode="json")
    header = {"format": FORMAT, "progress": told, "sha256": _digest(tensors, told)}
    write_atomically(path, safetensors.torch.save(tensors, {"fedeeg": json.dumps(header)}))


def load_checkpoint(path: Path) -> tuple[Round, Progress]:
    damaged = InputError(
        f"{path} is damaged. Restore it, or move it away to begin the study again."
    )
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads(file.metadata()["fedeeg"])
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        version = int(header["format"])
        whole = header["sha256"] == _digest(tensors, header["progress"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if version > FORMAT:
        raise InputError(f"{path} has checkpoint format {version}. Upgrade fedeeg.")
    if not whole:
        raise damaged

    progress = Progress.model_validate(header["progress"])
    last = Round(
        number=len(progress.rounds),
        weights=under("weights", tensors),
        memory=under("memory", tensors),
    )
    return last, progress
