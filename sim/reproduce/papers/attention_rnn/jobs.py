"""Running the methods side by side, and keeping each so that an interrupted run continues."""

import hashlib
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import joblib
import numpy as np
import safetensors
import safetensors.numpy
import xgboost

from client.learning.device import explaining_memory, reproducible
from fedeeg.atomic import write_atomically
from sim.evaluation.digests import code_digest, versions
from sim.evaluation.experiment import Experiment
from sim.execution.progress import Progress
from sim.execution.workers import count_jobs, own_gpu, pool_of
from sim.reproduce.papers.attention_rnn.methods import Fit, Job, fit
from sim.reproduce.papers.attention_rnn.schedule import Schedule
from sim.reproduce.request import Request

FORMAT = "1"
Key = TypeVar("Key", bound=Hashable)


def run_jobs(
    request: Request, experiment: Experiment, jobs: Mapping[Key, Job], schedule: Schedule
) -> dict[Key, Fit]:
    """Jobs that are alike run once."""
    folder, common = request.out / "folds", _common(experiment, schedule)
    folder.mkdir(parents=True, exist_ok=True)
    paths = {key: folder / f"fit-{_name(common, job)}.safetensors" for key, job in jobs.items()}
    distinct = {path: jobs[key] for key, path in paths.items()}
    done = {path: kept for path in distinct if (kept := _load(path))}
    if done:
        request.console.print(f"Reusing {len(done)} of {len(distinct)} fits from {folder}.")
    todo = [(path, job) for path, job in distinct.items() if path not in done]
    if todo:
        labels = [f"{job.fold.name} {job.method}" for _, job in todo]
        sizes = [sum(map(len, job.fold.train.values())) for _, job in todo]
        pool = pool_of(min(count_jobs(request.jobs, experiment.device), len(todo)))
        with Progress(request.console, labels, sizes) as progress:
            for index, found in pool(
                joblib.delayed(_run)(experiment, job, schedule, index, progress.board)
                for index, (_, job) in enumerate(todo)
            ):
                done[todo[index][0]] = found
                _save(todo[index][0], found)
                progress.finish(index)
    return {key: done[path] for key, path in paths.items()}


def _run(
    experiment: Experiment, job: Job, schedule: Schedule, index: int, board: Path
) -> tuple[int, Fit]:
    def on_epoch(epoch: int) -> None:
        with suppress(OSError), (board / str(index)).open("a", encoding="utf-8") as file:
            print(epoch / (schedule.epochs + 1), f"epoch {epoch}/{schedule.epochs}", file=file)

    with reproducible(), explaining_memory(), own_gpu(experiment.device, board):
        return index, fit(experiment, job, schedule, on_epoch)


def _common(experiment: Experiment, schedule: Schedule) -> str:
    code = [Path(__file__).with_name(name).read_bytes() for name in ("methods.py", "boosting.py")]
    libraries = [metadata.version("scikit-learn"), xgboost.__version__, versions()]
    data = [experiment.windows.digest, experiment.homes, experiment.study.shared_json()]
    return repr([FORMAT, schedule, experiment.device, code_digest(), code, libraries, data])


def _name(common: str, job: Job) -> str:
    """An encoder follows from the study, the data and the fold, which are all in here."""
    parts = [common, job.method, job.hidden, job.arm, job.fold.name, *job.fold.train]
    digest = hashlib.sha256(repr(parts).encode())
    for rows in (*job.fold.train.values(), job.fold.test):
        digest.update(hashlib.sha256(rows.tobytes()).digest())
    return digest.hexdigest()[:32]


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    """The SHA-256 of the arrays' names, dtypes, shapes and values, in hex."""
    return hashlib.sha256(safetensors.numpy.save(arrays)).hexdigest()


def _save(path: Path, found: Fit) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in asdict(found).items()}
    header = {"format": FORMAT, "sha256": _checksum(arrays)}
    write_atomically(path, safetensors.numpy.save(arrays, header))


def _load(path: Path) -> Fit | None:
    """None if it has not finished, or if its file is damaged: it is then run again."""
    with (
        suppress(FileNotFoundError, safetensors.SafetensorError, KeyError, TypeError, ValueError),
        safetensors.safe_open(path, framework="np") as file,
    ):
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if file.metadata()["sha256"] == _checksum(arrays):
            return Fit(**arrays)
    return None
