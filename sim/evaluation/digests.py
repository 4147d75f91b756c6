"""Hashes of what decided a result: the data, the code, the libraries and the starting model."""

import hashlib
from importlib import metadata
from pathlib import Path

from client.learning.device import reproducible
from fedeeg.digest import digest_of
from fedeeg.imports import ROOT
from models.registry import builder_of
from sim.evaluation.experiment import Experiment
from study.schema import Study

_LIBRARIES = ("torch", "flwr", "numpy", "scipy", "mne")
# The code between windows and predictions. The code before it shows in the windows themselves.
_CODE = (
    "models/**/*.py",
    "models/**/*.[ch]",
    "study/*.py",
    "study/schema/*.py",
    "study/privacy/*.py",
    "study/diagnosis/*.py",
    "study/clipped_sums/*.py",
    "study/secure_aggregation/*.py",
    "client/learning/**/*.py",
    "client/federation/app.py",
    "client/federation/privacy/masking.py",
    "server/*.py",
    "server/own_strategy/*.py",
    "sim/grid.py",
    "sim/evaluation/arms.py",
    "sim/evaluation/people.py",
    "sim/evaluation/trainers.py",
)


def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


def code_digest() -> str:
    return digest_of(path.read_bytes() for pattern in _CODE for path in sorted(ROOT.glob(pattern)))


def network_digest(study: Study) -> list[str]:
    """A user's network can change under the same name. Ours are in `code_digest`."""
    builder = builder_of(study.spec)
    with reproducible():
        return [builder.digest(study.spec)] if builder else []


def start_digest(experiment: Experiment) -> str | None:
    start = experiment.study.model.start_from
    return hashlib.sha256(Path(start).read_bytes()).hexdigest() if start else None
